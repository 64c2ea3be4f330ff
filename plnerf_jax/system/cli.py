"""What the commands share: flags, messages and exit statuses."""

import argparse
import io
import logging
import math
import os
import re
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
from tqdm.auto import tqdm

from plnerf_jax.system import ctrl_c, devices, streams
from plnerf_jax.system.errors import MOST_DIGITS, UserError, out_of_memory, shortened, suggest
from plnerf_jax.system.files import local_path

_PATH_FLAGS = {
    *("run", "data_dir", "out_dir", "out", "gin_configs", "checkpoint", "photos"),
    *("path", "reference", "reuse", "lpips_weights", "presets"),
}


class _Once(argparse.Action):
    """Stores a flag's value, and refuses another, where argparse would drop the first."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: str | None = None) -> None:
        first = parser.given.setdefault(self.dest, values)
        if first != values:
            one, other = (" ".join(map(str, v)) if isinstance(v, list) else v for v in (first, values))
            several = ", with all its values after it" if self.nargs in ("+", "*") else ""
            parser.error(f"{option} is given twice, as {one} and as {other}. Give it once{several}")
        setattr(namespace, self.dest, values)


def _whole_number(text: str) -> int:
    if sum(map(str.isdigit, text)) > MOST_DIGITS:
        raise argparse.ArgumentTypeError(f"{shortened(text)} is too large. Give at most {MOST_DIGITS} digits")
    return int(text)


def _number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise argparse.ArgumentTypeError(f"{shortened(text)} is not a finite number. Give one that is")
    return value


class Parser(argparse.ArgumentParser):
    def __init__(self, module: str, description: str | None) -> None:
        super().__init__(f"python -m {module}", description=description, allow_abbrev=False)
        self.given: dict[str, Any] = {}  # The flags with one value that the last command line had.
        for action in (None, "store"):
            self.register("action", action, _Once)
        self.register("type", int, _whole_number)
        self.register("type", float, _number)

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        self.given = {}
        return super().parse_known_args(*arguments, **options)

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}. See {self.prog} --help.")

    def parse(self, argv: Sequence[str] | None) -> argparse.Namespace:
        flags, unknown = self.parse_known_args([_with_home(word) for word in (sys.argv[1:] if argv is None else argv)])
        if unknown:
            name = unknown[0].partition("=")[0]
            raise UserError(f"There is no flag {name}. {suggest(name, self._option_string_actions)}")
        for name in _PATH_FLAGS & vars(flags).keys():
            given = getattr(flags, name)
            for path in filter(None, given if isinstance(given, list) else [given]):
                local_path(str(path).removeprefix("tfds:"), f"--{name}")
        return flags

    def warn_of(self, flags: argparse.Namespace, why: str, *names: str) -> None:
        """Warns that those of these flags that were given have no effect."""
        for name in (name for name in names if name in self.given or getattr(flags, name) != self.get_default(name)):
            logging.getLogger(__name__).warning("--%s has no effect %s.", name, why)

    def add_gin_flags(self) -> None:
        self.add_argument(
            "--gin_configs",
            action="append",
            default=[],
            metavar="FILE",
            help="a path or a packaged name; repeats, and later ones win",
        )
        self.add_argument(
            "--gin_bindings",
            action="append",
            default=[],
            metavar="BINDING",
            help="such as 'Renderer.num_fine=32'; repeats, and wins over files",
        )
        self.add_argument("--data_dir", help="a scene's folder or zip archive, tfds:NAME or builtin[:DISTANCE]")
        self.add_argument("--downscale", type=float, metavar="K", help="divides the size of the largest images on disk")

    def add_rendering_flags(self) -> None:
        self.add_argument("--baked", action="store_true", help="render from baked density, many times as fast")
        self.add_argument("--skip", action="store_true", help="skip empty and hidden space")
        self.add_argument(
            "--gin_bindings",
            action="append",
            default=[],
            metavar="BINDING",
            help="render otherwise than in training, as with 'Renderer.strategy = @gauss_laguerre'; repeats",
        )
        self.add_argument(
            "--gin_configs",
            action="append",
            dest="gin_bindings",
            type="include {!r}".format,
            metavar="FILE",
            help="a file of such bindings, such as fixed_step.gin; repeats",
        )

    def add_up_flag(self) -> None:
        self.add_argument("--up", type=float, nargs=3, metavar="X", help="up in the scene's frame, as Data.up says it")

    def add_rules_flag(self) -> None:
        self.add_argument(
            "--rules", nargs="+", default=[], metavar="NAME", help="more rules, such as log_linear or my_module.my_rule"
        )

    def add_logging_flag(self) -> None:
        self.add_argument("--on_log", metavar="MODULE.FUNCTION", help="is called with each logged step")

    def add_viewer_flags(self) -> None:
        self.add_argument("--port", type=int, default=8080, help="the viewer's; 0 takes any that is free")
        self.add_argument("--host", default="127.0.0.1", help="the address to listen on; traffic is not encrypted")

    def add_host_flags(self) -> None:
        hosts = self.add_argument_group("many hosts (found without these under Slurm and on TPU pods)")
        hosts.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
        hosts.add_argument("--num_processes", type=int)
        hosts.add_argument("--process_id", type=int)


def _with_home(word: str) -> str:
    """Shells leave the ~ in --flag=~/path alone, and a folder named ~ is dangerous to delete."""
    return re.sub(r"^(--\w+=)~(?=/|$)", lambda found: f"{found[1]}{Path.home()}", word)


def bindings(flags: argparse.Namespace) -> list[str]:
    """`--gin_bindings`, then the bindings that other flags stand for."""
    settings = {"data_dir": "Data.dir", "downscale": "Data.downscale"}
    settings |= {"steps": "Training.steps", "minutes": "Training.minutes"}
    given = {setting: getattr(flags, flag, None) for flag, setting in settings.items()}
    return flags.gin_bindings + [f"{setting} = {value!r}" for setting, value in given.items() if value is not None]


def default_folder(root: str, files: Sequence[str], data_dir: str | None) -> Path:
    parts = [Path(data_dir).resolve().name] if data_dir else []
    return Path(root, re.sub(r"[^\w.-]+", "_", "-".join(parts + [Path(file).stem for file in files])))


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not jax.distributed.is_initialized() or devices.is_leader():
            prefix = "Warning: " if record.levelno >= logging.WARNING else ""
            tqdm.write(prefix + record.getMessage(), file=sys.stderr if prefix else sys.stdout)
            sys.stdout.flush()


def run(main: Callable[[], int | None], accelerators: devices.Use = "whole", prints_a_log: bool = False) -> NoReturn:
    """Runs a command. A user's mistake is one message and exit status 2.

    With `prints_a_log`, standard output is not the command's result, so it goes on if that cannot be written.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # As stderr does, for file names that are not UTF-8.
    streams.forgive("stderr", *["stdout"] * prints_a_log)
    log = logging.getLogger("plnerf_jax")
    log.setLevel(logging.INFO)
    log.addHandler(_Console())
    log.propagate = False
    devices.take_accelerators(accelerators)
    ctrl_c.acknowledge()
    together = False  # Whether every host ends here too.
    try:
        status, together = main() or 0, True
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 2
    except OSError as error:
        print(
            f"Error: {error}. Check the path, its permissions and the free space, then run again.",
            file=sys.stderr,
        )
        status = 2
    except KeyboardInterrupt as stop:
        print(str(stop) or "Interrupted.", file=sys.stderr)
        status = 128 + getattr(stop, "number", signal.SIGINT)
        together = hasattr(stop, "number")
    except Exception as error:
        if message := _on_devices(error):
            print(f"Error: {message}", file=sys.stderr)
        else:
            traceback.print_exc()
        status = 2 if message else 1
    if not together and jax.distributed.is_initialized():
        sys.stdout.flush()
        os._exit(status)  # An orderly exit would wait for hosts that may be waiting for this one.
    sys.exit(status)


def _on_devices(error: Exception) -> str | None:
    said = str(error).strip().partition("\n")[0][:200]
    if "Unable to initialize backend" in str(error):
        return (
            f"JAX cannot start ({said}). If another process holds the TPU or fills the GPU, put JAX_PLATFORMS=cpu "
            "before this command. Otherwise run python -m plnerf_jax.doctor."
        )
    if out_of_memory(error):
        return f"Out of memory ({said}). If a run is training on this GPU, put JAX_PLATFORMS=cpu before this command."
    return None
