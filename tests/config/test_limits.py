"""The limits of docs/configuration.md: what lies within them is read, and what lies past them is refused."""

import pytest

from plnerf_jax import config, converting, sweeps
from plnerf_jax.config.registry import SECTIONS, is_section, registered, settings_of, short_name
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import read_json
from tests.converting.checkpoints import write_run


def nested(depth):
    return {0: f"DEEP = {'[' * depth}1{']' * depth}"}


def chain(length, times=1):
    return {i: f"include '{i + 1}.gin'\n" * times for i in range(length)} | {length: "Training.steps = 3"}


def macros(count, form, last="Training.steps"):
    lines = (f"M{i + 1} = " + form.replace("M", f"%M{i}") for i in range(count))
    return {0: "\n".join(["M0 = 3", *lines, f"{last} = %M{count}"])}


def written(texts, folder):
    for name, text in texts.items():
        (folder / f"{name}.gin").write_text(text)
    return folder / "0.gin"


PAST = {
    "nesting": (nested(5000), "nested over 100 deep"),
    "just too deep": (nested(101), "0.gin, line 1: .*nested over 100 deep"),
    "chain of includes": (chain(600), "chain of over 100 includes"),
    "doubling includes": (chain(30, times=2), "over 1,000 files"),
    "doubling macros": (macros(30, "[M, M]", "Data.scales"), "over 1,000,000 characters"),
    "doubling family": (macros(30, "(M, M)", "PRESET_FAMILY"), "over 1,000,000 characters"),
    "chain of macros": (macros(2000, "M"), "nested over 100 deep"),
    "nesting by macros": (macros(40, "[" * 40 + "M" + "]" * 40), "nested over 100 deep"),
    "long file": ({0: "# A comment.\n" * 80_000}, "1,000,000 characters"),
    "joined texts": ({0: "Data.dir = " + "'a' " * 2000}, "over 1000 texts are joined"),
    "400 digits": ({0: f"Training.learning_rate = {'9' * 400}"}, "over 100 digits"),
    "5000 digits": ({0: f"Training.steps = {'9' * 5000}"}, "over 100 digits"),
    "hexadecimal": ({0: f"MINE = 0x{'f' * 5000}"}, "over 100 digits"),
    "infinity": ({0: "Training.minutes = 1e999"}, "cannot be inf"),
}


@pytest.mark.parametrize("read", [config.load, sweeps.plan], ids=["train", "sweep"])
@pytest.mark.parametrize("case", PAST)
def test_past_a_limit_is_one_short_message(case, read, tmp_path):
    texts, message = PAST[case]
    with pytest.raises(UserError, match=message) as refusal:
        read(written(texts, tmp_path), ["Sweep.seeds = [0]"] * (read is sweeps.plan))
    assert len(str(refusal.value).replace(str(tmp_path), "")) < 250


def test_a_huge_binding_is_not_repeated_whole():
    with pytest.raises(UserError, match="nested over") as refusal:
        config.load([], nested(5000)[0])
    assert len(str(refusal.value)) < 400


DEEPEST = chain(100) | {100: f"Training.steps = 3\nSweep.slurm = {'{0: ' * 100}0{'}' * 100}"}


@pytest.mark.parametrize("texts", [DEEPEST, chain(8, times=2), macros(99, "M")], ids=["deep", "many", "macros"])
def test_up_to_the_limits_all_is_read(texts, tmp_path):
    assert sweeps.plan(written(texts, tmp_path), ["Sweep.seeds = [0]"]).trials[0].config.training.steps == 3


def test_a_huge_interval_still_means_never():
    assert config.load([], f"Training.checkpoint_every = {10**12}").training.checkpoint_every == 10**12


def test_no_numeric_setting_takes_a_number_that_overflows():
    parts = [*SECTIONS.values(), *registered("field").values(), *registered("strategy").values()]
    tried = 0
    for part in (part for part in parts if is_section(part) and part.__module__.startswith("plnerf_jax.")):
        name = short_name(part)
        choice = [f"Model.field = @{name}"] * (name in registered("field"))
        choice += [f"Renderer.strategy = @{name}"] * (name in registered("strategy"))
        for setting in (s for s, kind in settings_of(part).items() if kind in (int, float, int | None, float | None)):
            tried += 1
            with pytest.raises(UserError, match=f"{name}.{setting} is too large"):
                config.load([], [*choice, f"{name}.{setting} = {'1e39' if tried % 2 else 10**19}"])
    assert tried > 100


@pytest.mark.parametrize("binding", ["NeRF.depth = 1001", "NeRF.octaves = 101", "Data.scales = (1, 100001)"])
def test_a_size_that_would_stall_is_refused(binding):
    with pytest.raises(UserError, match="too large. Give a number of at most 1"):
        config.load([], binding)


def test_a_sweep_of_a_billion_runs_is_refused():
    axes = {f"axis{i}": {"a": [], "b": []} for i in range(30)}
    with pytest.raises(UserError, match="over 10,000 runs"):
        sweeps.plan([], [f"Sweep.axes = {axes}"])


@pytest.mark.parametrize(
    ("text", "message"), [("9" * 400, "over 100 digits"), ("[" * 10**5, "too deeply")], ids=["digits", "depth"]
)
def test_json_has_limits_too(text, message, tmp_path):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(UserError, match=message):
        read_json(tmp_path / "a.json")


@pytest.mark.parametrize("value", [float("inf"), float("nan"), 10**90])
def test_so_have_the_arguments_of_a_checkpoint(value, tmp_path):
    with pytest.raises(UserError, match="args.json, num_iterations is"):
        converting.convert(write_run(tmp_path / "theirs", {"num_iterations": value}), "builtin", tmp_path / "run")
