"""What a `config.gin` means by a setting that did not exist when it was written."""

from plnerf_jax.config.state import Binding

# Only those for which a preset or the default now says otherwise.
EARLIER = {"Data.revision": 1, "Training.depth_centred": False, "Training.lazy_tables": False}

# Every `config.gin` binds all of these, which a file written by hand has no reason to.
_ALWAYS_WRITTEN = {"Model.dtype", "Data.download_url", "Data.llff_factor", "Training.steps_per_dispatch"}


def completed(bindings: list[Binding]) -> list[Binding]:
    """The bindings of one file, after the earlier value of each setting that it lacks, if it is a run's."""
    names = {binding.name: binding for binding in bindings}
    if not names.keys() >= _ALWAYS_WRITTEN:
        return bindings
    model, lacking = (
        names["Model.dtype"],
        [(name.split("."), old) for name, old in EARLIER.items() if name not in names],
    )
    return [
        model._replace(section=section, setting=setting, value=old) for (section, setting), old in lacking
    ] + bindings
