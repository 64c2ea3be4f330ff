"""One run of a sweep, from training to its record."""

import dataclasses
import logging
import traceback
from pathlib import Path
from typing import Any, NamedTuple, Self

from plnerf_jax import runs
from plnerf_jax.comparing.crops import has_pictures
from plnerf_jax.config import stored as stored_gin
from plnerf_jax.evaluation.settings import Evaluation
from plnerf_jax.runs.code import Code
from plnerf_jax.runs.logs import read_timed
from plnerf_jax.runs.mesh import from_density
from plnerf_jax.runs.mesh.chamfer import chamfer_distance
from plnerf_jax.runs.reporter import logging_callback
from plnerf_jax.runs.scoring import lpips, serving
from plnerf_jax.runs.scoring.record import figures_of
from plnerf_jax.sweeps import results
from plnerf_jax.sweeps.folder import Slot
from plnerf_jax.sweeps.planning import Plan, Trial, beside_scene
from plnerf_jax.system import streams
from plnerf_jax.system.errors import UserError
from plnerf_jax.system.files import write_json

_SCORING = ("split", "max_views", "further_tests", "reference_mesh", "mesh_resolution", "mesh_threshold")


def start_logging() -> None:
    """For a worker's process. Forced, because importing Orbax has already given the root logger a handler."""
    streams.forgive("stdout", "stderr")
    logging.basicConfig(format="%(message)s", force=True)
    logging.getLogger("plnerf_jax").setLevel(logging.INFO)
    logging.getLogger("submitit").propagate = False  # It has handlers of its own.


class Job(NamedTuple):
    """Plain values, so that it can be sent to another process or machine."""

    slot: Slot
    gin: str
    scoring: dict[str, Any]
    on_log: str | None = None  # The name of a function for `runs.train`.

    @classmethod
    def of(cls, plan: Plan, trial: Trial, folder: Path) -> Self:
        scoring = {name: getattr(plan.sweep, name) for name in _SCORING} | (
            {"spread": True} if plan.sweep.spread else {}
        )
        return cls(Slot(folder, trial.name), trial.config.to_gin(), scoring)

    def is_done(self) -> bool:
        outcome = results.judged(self.slot)
        if outcome["status"] != "done" or outcome["scoring"] != self.scoring:
            return False
        # Loaded and written again, since later versions add settings.
        return self.trains_as(stored_gin.of_text(outcome["gin"], self.slot.record, self.slot.run_format()).to_gin())

    def trains_as(self, gin: str) -> bool:
        """Whether a finished run with these settings is the job's. How often it was validated changes no weight."""
        different = {*gin.splitlines()} ^ {*self.gin.splitlines()}
        return all(line.startswith("Training.validate_every = ") for line in different)

    def perform(self) -> bool:
        """Trains or resumes, scores, and records how it went. Returns whether it went well."""
        try:
            settings = stored_gin.reloaded(self.gin)
            measured = self._measure(runs.train(settings, self.slot.run, on_log=logging_callback(self.on_log)))
        except Exception as error:  # Whatever it is, the other runs go on.
            if not isinstance(error, UserError):
                traceback.print_exc()
            message = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}"
            logging.getLogger(__name__).error(message)
            self.slot.fail(message)
            return False
        if code := Code.read(self.slot.run):
            measured["code"] = dataclasses.asdict(code)
        measured["run_format"] = self.slot.run_format()
        write_json(self.slot.record, {"status": "done", **measured, "scoring": self.scoring, "gin": self.gin})
        return True

    def _measure(self, run: runs.Run) -> dict[str, Any]:
        scoring, settings = self.scoring, _obtainable(run.config.evaluation)
        asked = results.asked(self.slot, self.gin, scoring)._replace(lpips=settings.lpips)
        stored, verdict = serving.best(run.folder, asked) or (None, None)
        if stored and verdict and verdict.serves and has_pictures(stored):
            main = stored.metrics
        else:
            main = runs.evaluate(run, scoring["split"], max_views=scoring["max_views"], settings=settings)
        scores = _scores(main, "")
        for scale, found in main.get("scales", {}).items():
            scores |= _scores(found, f"_scale{scale}")
        for name, test in scoring["further_tests"].items():
            arguments = {"split": scoring["split"], "max_views": scoring["max_views"], "settings": settings} | test
            if "data_dir" in test:
                arguments["data_dir"] = beside_scene(test["data_dir"], run.config)
            scores |= _scores(runs.evaluate(run, **arguments, out_dir=self.slot.further_test(name)), f"_{name}")
        if scoring.get("spread"):
            scores["spread"] = runs.pixel_spread(run, scoring["split"])
        if scoring["reference_mesh"]:
            reference = from_density.read_reference(beside_scene(scoring["reference_mesh"], run.config))
            mesh = runs.extract_mesh(run, scoring["mesh_resolution"], scoring["mesh_threshold"])
            from_density.save_mesh(mesh, run.folder / "eval" / "chamfer.ply")
            scores["chamfer"] = chamfer_distance(mesh, reference, run.cameras)
        logged = {row["step"]: row for row in read_timed(run.folder)}
        return {
            "scores": scores,
            "queries_per_ray": run.model.queries_per_ray,
            "proposal_queries_per_ray": run.model.proposal_queries_per_ray,
            "steps": run.step,
            "seconds": run.seconds,
            "compile_seconds": logged.get(run.step, {}).get("compile_seconds"),
            "views": len(main["views"]),
            "variants": {name: text for name, text in main["variants"].items() if name in scores},
            "score": main,
        }


def _obtainable(settings: Evaluation) -> Evaluation:
    """Without LPIPS if its weights cannot be had, so that no view is rendered again in vain."""
    try:
        if settings.lpips:
            lpips.load(settings.lpips, settings.lpips_weights)
    except UserError as error:
        logging.getLogger(__name__).warning("LPIPS is left out, until the sweep is run again. %s", error)
        return dataclasses.replace(settings, lpips=None)
    return settings


def _scores(found: dict[str, Any], suffix: str) -> dict[str, float]:
    return {name + suffix: value for name, value in figures_of(found).items()}
