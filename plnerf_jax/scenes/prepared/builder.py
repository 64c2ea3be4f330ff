"""The tensorflow-datasets builder. A record is one view, with its files exactly as they were encoded."""

import io
import json
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from plnerf_jax.geometry.boxes import as_tuples
from plnerf_jax.geometry.cameras import Camera
from plnerf_jax.scenes import images
from plnerf_jax.scenes.capture import Capture, Frame, Source

_FILES = ("photo", "mask", "depth")
_SPLIT = "views"  # One split, since which views are held out is a setting of the run.


class NerfScene(tfds.core.GeneratorBasedBuilder):
    """Posed photos of one scene."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, config: str, root: Path) -> None:
        super().__init__(config=tfds.core.BuilderConfig(name=config), data_dir=root, file_format="array_record")

    def prepare(self, capture: Capture) -> None:
        for frame in capture.frames:  # Fail here, where the message reaches the user unwrapped.
            images.stored_size(frame.photo)
        self._capture = capture
        self.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))

    def capture(self) -> Capture:
        records = self.as_data_source(split=_SPLIT)

        def source(index: int, key: str, frame: dict[str, Any]) -> Source | None:
            """Named within the view's folder, since train/r_0.png and test/r_0.png must be told apart."""
            name = frame[key] and str(PurePosixPath(frame["name"]).with_name(frame[key]))
            return Source(name, lambda: io.BytesIO(records[index][key])) if name else None

        scene = dict(self.info.metadata)
        frames = [
            Frame(
                **frame
                | {key: source(i, key, frame) for key in _FILES}
                | {key: as_tuples(frame.get(key)) for key in ("depth_intrinsics", "full_size", "used_size")}
                | {"camera": Camera.from_json(frame["camera"])}
            )
            for i, frame in enumerate(scene.pop("frames"))
        ]
        notes = scene.pop("notes")
        return Capture(frames=frames, notes=notes, **{key: as_tuples(value) for key, value in scene.items()})

    def _info(self) -> tfds.core.DatasetInfo:
        features = {"view": tfds.features.Text()} | {
            key: tfds.features.Tensor(shape=(), dtype=np.str_) for key in _FILES
        }
        return tfds.core.DatasetInfo(
            builder=self,
            description="Posed photos of one scene. `view` is JSON; the other features are encoded files.",
            features=tfds.features.FeaturesDict(features),
            metadata=tfds.core.MetadataDict(),
            disable_shuffling=True,
        )

    def _split_generators(self, dl_manager: Any) -> dict[str, Any]:
        # The cameras are in the metadata too, so that opening a scene reads no photo.
        self.info.metadata.update(vars(self._capture) | {"frames": [_describe(f) for f in self._capture.frames]})
        return {_SPLIT: self._generate_examples()}

    def _generate_examples(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for index, frame in enumerate(self._capture.frames):
            yield (
                index,
                {"view": json.dumps(_describe(frame))} | {key: _contents(getattr(frame, key)) for key in _FILES},
            )


def _describe(frame: Frame) -> dict[str, Any]:
    names = {key: Path(source.name).name if (source := getattr(frame, key)) else None for key in _FILES}
    return vars(frame) | names | {"camera": frame.camera.to_json(), "points": np.asarray(frame.points).tolist()}


def _contents(source: Source | None) -> bytes:
    if source is None:
        return b""
    with source.open() as file:
        return file.read()
