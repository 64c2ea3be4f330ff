"""The `Evaluation` settings."""

import dataclasses
from typing import Literal


@dataclasses.dataclass(frozen=True)
class Evaluation:
    ssim: Literal["gaussian", "uniform"] = "gaussian"  # NeRF's 11×11 window, or the PL-NeRF paper's 7×7.
    lpips: Literal["alex", "vgg"] | None = None  # The PL-NeRF paper reports AlexNet's, and NeRF VGG's.
    lpips_weights: str | None = None  # A folder, or "hf:OWNER/NAME". None downloads the makers' files.
    # "authors": their choice of test views, near planes for close-ups, pixels with depth, and mesh pieces.
    protocol: Literal["ours", "authors"] = "ours"
