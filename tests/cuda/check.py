"""Compiles the presets' programs with XLA's CUDA compiler, and prints what each asks of its card. Nothing is run.

It fails if a program does not compile, does not fit its card, or would wait for the host. `make test-cuda` runs it.
"""

import argparse
import concurrent.futures
import hashlib
import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import jax

from plnerf_jax.diagnostics.costs import costs
from plnerf_jax.scenes import builtin
from plnerf_jax.system import devices
from plnerf_jax.system.cards import CARDS
from tests.cuda import programs
from tests.cuda.compiler import compiling_for
from tests.helpers import HASH_GRID

_COLUMNS = "Preset", "Program", "Card", "Devices", "Memory, GB", "Kernels", "Moved, GB", "Sent, MB", "Roofline, ms"
_KINDS = "warm-up", "step", "occupancy", "rendering", "baking"
# Between them, these have a capacity of samples, an occupancy update, rendering, sparse tables on several devices, and
# the product that needs `with_stored_gradient`.
_SHORT = [("T4", 1, [programs.SKIPPING]), ("A100", 4, [programs.CAPTURE]), ("H100", 1, ["instant.gin", HASH_GRID])]


def faults_of(program, memory, found, card):
    if memory > card.usable_memory:
        yield f"needs {memory / 1e9:.1f} GB, and JAX may use {card.usable_memory / 1e9:.1f}"
    if program.estimate and memory > program.estimate:
        yield f"needs {memory / 1e9:.2f} GB, more than the {program.estimate / 1e9:.2f} that sized its blocks"
    if found.loops > program.loops or found.branches:
        yield f"waits for the host, in {found.loops} loops of unknown length and {found.branches} branches"


def examine(name, count, presets, scene_dir, kinds):
    """The table's rows and the faults, for this many of one card. It needs a process of its own."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", count)
    card, rows, faults, seen = CARDS[name], [], [], {}
    with compiling_for(name):
        for program in (program for preset in presets for program in programs.programs_of(preset, scene_dir)):
            if not program.name.startswith(kinds):
                continue
            title = f"{program.preset}: {program.name}, on {count} × {name}"
            print(title, file=sys.stderr, flush=True)
            try:
                lowered = program.lower()
                if (key := hashlib.sha256(lowered.as_text().encode()).digest()) not in seen:
                    compiled = lowered.compile()
                    seen[key] = _memory(compiled.memory_analysis()), costs(compiled.as_text(), count, program.steps)
            except Exception as error:
                faults.append(f"{title} does not compile: {str(error)[:2000]}")
                print(faults[-1], file=sys.stderr, flush=True)
                continue
            memory, found = seen[key]
            faults += [f"{title} {fault}." for fault in faults_of(program, memory, found, card)]
            figures = f"{memory / 1e9:.2f}", f"{found.launches:.0f}", f"{found.moved / 1e9:.2f}"
            figures += f"{found.sent / 1e6:.1f}", f"{1e3 * found.roofline(card):.2f}"
            rows.append((program.preset, program.name, name, str(count), *figures))
            print(*figures, *faults_of(program, memory, found, card), sep=" | ", file=sys.stderr, flush=True)
    return rows, faults


def _memory(sizes):
    results = sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + results


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.cuda.check", description=__doc__)
    parser.add_argument("--short", action="store_true", help="a few presets, each for one card")
    parser.add_argument(
        "--presets", nargs="+", default=programs.presets(), help="each as 'FILE.gin... SETTING=VALUE...'"
    )
    parser.add_argument("--cards", nargs="+", default=list(CARDS), choices=list(CARDS))
    parser.add_argument("--devices", nargs="+", type=int, default=(1, 4), help="the numbers of cards")
    parser.add_argument("--programs", nargs="+", default=_KINDS, choices=_KINDS)
    jax.config.update("jax_platforms", "cpu")  # Or JAX looks for the libraries that run a program, for the scene.
    flags, started = parser.parse_args(), time.perf_counter()
    tasks = _SHORT if flags.short else [(card, n, flags.presets) for n in flags.devices for card in flags.cards]
    workers = min(len(tasks), len(devices.usable_cores()))
    pool = concurrent.futures.ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as scratch, pool:
        builtin.write_scene(scene_dir := Path(scratch, "scene"), size=16, views=(("train", 100),))
        results = [
            job.result() for job in [pool.submit(examine, *task, scene_dir, tuple(flags.programs)) for task in tasks]
        ]
    rows, faults = ([item for result in results for item in result[part]] for part in (0, 1))
    for row in (_COLUMNS, ["---"] * len(_COLUMNS), *sorted(rows, key=lambda row: (*row[:2], row[3]))):
        print("|", " | ".join(row), "|")
    print(
        f"\n{len(rows)} programs in {time.perf_counter() - started:.0f} s, with {len(faults)} faults.",
        *faults,
        sep="\n",
    )
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
