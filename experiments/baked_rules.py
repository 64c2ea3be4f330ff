"""Each rule and sampler on baked density, at several steps and numbers of quantiles, as a table and a figure.

python -m experiments.baked_rules --run=RUN --out=docs/images/baked_rules.png
"""

import dataclasses
import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np

from plnerf_jax import runs
from plnerf_jax.evaluation.metrics import mse_to_psnr
from plnerf_jax.runs import same_scene
from plnerf_jax.runs.scoring import pixels
from plnerf_jax.system import cli
from plnerf_jax.volume.node_samplers import histogram
from plnerf_jax.volume.rules import constant, linear, log_linear, midpoint
from plnerf_jax.volume.sampling import precise, surrogate

STEPS, QUANTILES, PIXELS, BLOCK = (1, 2, 4), (1, 2, 4), 2**15, 1024
# The rule, the sampler, and whether the constant rule is shifted by half a step. The other linear rules differ from
# `linear` only in colour, which a baked run takes from the field. A colour is a rule, and a dashed line is inexact.
WAYS = {
    "constant, precise": (constant, precise, False, "C3-"),
    "constant, surrogate": (constant, surrogate, False, "C3--"),
    "constant shifted, precise": (constant, precise, True, "C1-"),
    "constant shifted, surrogate": (constant, surrogate, True, "C1--"),
    "midpoint, precise": (midpoint, precise, True, "C2-"),
    "midpoint, histogram": (midpoint, histogram, True, "C2--"),
    "linear, precise": (linear, precise, True, "C0-"),
    "linear, surrogate": (linear, surrogate, True, "C0--"),
    "log-linear, precise": (log_linear, precise, True, "C4-"),
    "log-linear, surrogate": (log_linear, surrogate, True, "C4--"),
}


def measured(run: runs.Run) -> dict[tuple[bool, str, int], list[float]]:
    """For each of reweighting or not, way and number of quantiles: the gain in PSNR over the plain run at each step."""
    baked, space = run.with_bindings(["baked.fit_steps = 0"], baked=True), run.model.space
    scene = same_scene.load(run)
    samples = pixels.sampled((pixels.held_out(scene) or scene.views("train"))[:4], PIXELS, space)
    cameras, row, column, photo, weight = zip(*samples, strict=True)
    view = np.repeat(np.arange(len(cameras)), list(map(len, row)))
    rays = space.rays(space.camera_table(cameras), view, np.concatenate(column), np.concatenate(row))
    blocks = jax.tree.map(lambda x: np.resize(x, (-(-len(view) // BLOCK), BLOCK, *x.shape[1:])), rays)
    params, voxels = jax.device_put((run.params, baked.occupancy))

    def psnr(rgb: np.ndarray) -> float:
        errors = ((np.reshape(rgb, (-1, 3))[: len(view)].clip(0, 1) - np.concatenate(photo)) ** 2).mean(axis=-1)
        return np.mean([mse_to_psnr(np.average(errors[view == i], weights=w)) for i, w in enumerate(weight)])

    def rendered(model, params, occupancy):
        return jax.lax.map(lambda rays: model.render(params, rays, None, occupancy)[-1].rgb, blocks)

    plain, found = psnr(jax.jit(rendered, static_argnums=0)(run.model, params, run.occupancy)), {}
    print(f"The plain run scores {plain:.2f} dB.\n\n| Reweighted | Rule and sampler | K | Step 1 | 2 | 4 |")
    for key in itertools.product((False, True), WAYS, QUANTILES):
        reweight, way, count = key

        def at_step(step, params, voxels, reweight=reweight, way=WAYS[way], count=count):
            strategy = dataclasses.replace(baked.model.strategy, step=step, quantiles=count, reweight=reweight)
            settings = {"quadrature": way[0], "sampler": way[1], "centre_bins": way[2]}
            return rendered(baked.model.with_renderer(strategy=strategy, **settings), params, voxels)

        program = jax.jit(at_step)
        found[key] = [psnr(program(np.float32(step), params, voxels)) - plain for step in STEPS]
        print("|", " | ".join(map(str, (*key, *(f"{gain:+.2f}" for gain in found[key])))), "|", flush=True)
    return found


def draw(found: dict[tuple[bool, str, int], list[float]], out: str) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(10, 6), sharex=True, sharey=True, layout="constrained")
    for (reweight, way, count), gains in found.items():
        panel = axes[int(reweight), QUANTILES.index(count)]
        wide = 3.5 if "shifted" in way else 1.4  # Or the midpoint rule would hide it.
        panel.plot(STEPS, np.negative(gains), WAYS[way][3], linewidth=wide, label=way)
        panel.set_title(f"K = {count}, {'reweighted' if reweight else 'not reweighted'}", fontsize=10)
        panel.grid(alpha=0.3)
    axes[0, 0].set_xscale("log")
    axes[0, 0].set_xticks(STEPS, map(str, STEPS))
    axes[0, 0].minorticks_off()
    axes[0, 0].set_ylim(bottom=min(0, axes[0, 0].get_ylim()[0]))
    figure.supxlabel("Step, in voxels", fontsize=10)
    figure.supylabel("PSNR lost against the plain renderer, in dB", fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(out, dpi=100)


def main() -> None:
    parser = cli.Parser("experiments.baked_rules", __doc__)
    parser.add_argument("--run", required=True)
    parser.add_argument("--out", required=True)
    flags = parser.parse(None)
    draw(measured(runs.Run.open(flags.run)), flags.out)


if __name__ == "__main__":
    cli.run(main)
