"""The authors' Blender step and rendering, as a worker. It runs under a Python that has PyTorch."""

import argparse
import contextlib
import importlib.machinery
import sys
import tempfile
from pathlib import Path
from unittest import mock

from experiments.benchmarks import workers

# Their script imports these for its logs, scores and flags, none of which is timed.
UNUSED = "imageio torchvision tqdm torch.utils.tensorboard skimage.metrics lpips configargparse cv2 natsort PIL scipy"
SETTINGS = {
    **{"netdepth": 8, "netdepth_fine": 8, "netwidth": 256, "netwidth_fine": 256, "netchunk": 65536},
    **{"multires": 10, "multires_views": 4, "i_embed": 0, "use_viewdirs": True},
    **{"color_mode": "midpoint", "perturb": 1.0, "raw_noise_std": 0.0, "white_bkgd": True},
    **{"lrate": 5e-4, "coarse_lrate": 5e-4, "dataset": "blender", "lindisp": False, "ft_path": None, "expname": ""},
}
RAYS = 1024


def main(checkout: Path, rule: str, coarse: int, fine: int) -> None:
    torch = importlib.import_module("torch")
    sys.path.insert(0, str(checkout))
    for name in (*UNUSED.split(), "load_llff", "load_dtu", "load_blender"):
        sys.modules[name] = mock.MagicMock(__spec__=importlib.machinery.ModuleSpec(name, None))
    theirs = importlib.import_module("run_plnerf")
    with tempfile.TemporaryDirectory() as empty, contextlib.redirect_stdout(sys.stderr):
        settings = argparse.Namespace(**SETTINGS, mode=rule, N_samples=coarse, N_importance=fine, ckpt_dir=empty)
        training, testing, _, _, *optimisers = theirs.create_nerf(settings)
    # Their cost does not depend on the scene or on the weights.
    origins = 4 * torch.nn.functional.normalize(torch.randn(RAYS, 3))
    rays = {"rays": torch.stack([origins, -origins / 4 + 0.1 * torch.randn(RAYS, 3)]), "near": 2.0, "far": 6.0}

    def step() -> None:
        rgb, _, _, more = theirs.render(0, 0, None, **rays, **training)
        (rgb.square().mean() + more["rgb0"].square().mean()).backward()
        for optimiser in optimisers:
            optimiser.step()
            optimiser.zero_grad()

    workers.serve({"step": step, "render": torch.no_grad()(lambda: theirs.render(0, 0, None, **rays, **testing))})


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:]))
