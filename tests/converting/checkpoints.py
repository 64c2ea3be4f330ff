"""Checkpoints in the layout of `torch.save`, written without PyTorch."""

import collections
import io
import json
import pickle
import zipfile

import numpy as np


def _rebuild_tensor_v2(*parts):
    """Stands in, by name, for PyTorch's."""


class FloatStorage:
    def __init__(self, array):
        self.array = array


def save(path, value, zipped=True):
    storages = []

    class Writer(pickle.Pickler):
        def reducer_override(self, thing):
            if not isinstance(thing, np.ndarray):
                return NotImplemented
            # Stored by columns and at an offset, as a view of a larger tensor is.
            flat, strides = np.r_[np.float32(7), thing.T.ravel()], np.cumprod([1, *thing.shape])[:-1].tolist()
            return _rebuild_tensor_v2, (FloatStorage(flat), 1, thing.shape, tuple(strides), False, {})

        def persistent_id(self, thing):
            if isinstance(thing, FloatStorage):
                storages.append(thing.array)
                return "storage", FloatStorage, str(len(storages) - 1), "cuda:0", thing.array.size
            return None

    data = io.BytesIO()
    Writer(data, protocol=2).dump(value)
    here = __name__.encode()
    index = data.getvalue().replace(here + b"\n_rebuild", b"torch._utils\n_rebuild").replace(here, b"torch")
    if not zipped:
        keys = [str(key) for key in range(len(storages))]
        headers = b"".join(pickle.dumps(part, 2) for part in (0x1950A86A20F9469CFC6C, 1001, {"little_endian": True}))
        stored = b"".join(array.size.to_bytes(8, "little") + array.astype("<f4").tobytes() for array in storages)
        path.write_bytes(headers + index + pickle.dumps(keys, 2) + stored)
        return path
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("run/data.pkl", index)
        for key, array in enumerate(storages):
            archive.writestr(f"run/data/{key}", array.astype("<f4").tobytes())
    return path


def network(seed, width=8, octaves=2, view_octaves=1, prefix=""):
    point, random = 3 + 6 * octaves, np.random.default_rng(seed)
    layers = {f"pts_linears.{i}": (width, {0: point, 5: point + width}.get(i, width)) for i in range(6)}
    layers |= {"views_linears.0": (width // 2, width + 3 + 6 * view_octaves), "feature_linear": (width, width)}
    layers |= {"alpha_linear": (1, width), "rgb_linear": (3, width // 2)}
    tensors = collections.OrderedDict()
    for name, shape in layers.items():
        tensors[f"{prefix}{name}.weight"] = np.float32(random.normal(size=shape) / shape[1] ** 0.5)
        tensors[f"{prefix}{name}.bias"] = np.float32(random.uniform(0, 0.5, shape[0]))
    return tensors


def write_run(folder, args=(), contents=(), **sizes):
    folder.mkdir(exist_ok=True)
    coarse, fine = network(0, **sizes), network(1, **sizes)
    state = {i: {"exp_avg": 0.01 * x, "exp_avg_sq": x**2} for i, x in enumerate(fine.values())}
    saved = {"global_step": 9, "network_fn_state_dict": coarse, "network_fine_state_dict": fine}
    usual = {
        "mode": "linear",
        "N_samples": 6,
        "N_importance": 4,
        "N_rand": 32,
        "num_iterations": 12,
        "white_bkgd": True,
    }
    (folder / "args.json").write_text(json.dumps(usual | dict(args)))
    return save(folder / "000010.tar", saved | {"optimizer_state_dict": {"state": state}} | dict(contents))


def forward(tensors, points, views, octaves, view_octaves, factor):
    """Their network's raw opacity and its colour, in float64."""

    def encoded(x, count):
        return np.hstack([x, *(wave(factor * 2**k * x) for k in range(count) for wave in (np.sin, np.cos))])

    def layer(name, x):
        weight, bias = (next(v for k, v in tensors.items() if k.endswith(f"{name}.{p}")) for p in ("weight", "bias"))
        return x @ weight.T + bias

    hidden = x = encoded(points, octaves)
    for i in range(6):
        hidden = np.maximum(layer(f"pts_linears.{i}", np.hstack([x, hidden]) if i == 5 else hidden), 0)
    seen = layer("views_linears.0", np.hstack([layer("feature_linear", hidden), encoded(views, view_octaves)]))
    return layer("alpha_linear", hidden)[:, 0], 1 / (1 + np.exp(-layer("rgb_linear", np.maximum(seen, 0))))


def write_nerf_run(folder, args=(), tensorflow=False, bottleneck=8):
    """As nerf-pytorch or the original NeRF leaves it. Returns the checkpoint and the fine network's tensors."""
    path = write_run(folder)
    (folder / "args.json").unlink()
    usual = {"dataset_type": "blender", "N_samples": 6, "N_importance": 4, "N_rand": 32, "white_bkgd": True}
    usual |= {"ft_path": None, "basedir": "./logs", "netwidth_fine": 8, "use_viewdirs": True}
    (folder / "args.txt").write_text("".join(f"{name} = {value}\n" for name, value in (usual | dict(args)).items()))
    if not tensorflow:
        return path, network(1)
    random, everything = np.random.default_rng(2), []
    for seed, name in enumerate(["model", "model_fine"]):
        tensors = network(seed)
        for key, shape in {"feature_linear.weight": (bottleneck, 8), "feature_linear.bias": bottleneck}.items():
            tensors[key] = np.float32(random.normal(size=shape) / 3)
        tensors["views_linears.0.weight"] = np.float32(random.normal(size=(4, bottleneck + 9)) / 4)
        layers = [
            *(f"pts_linears.{i}" for i in range(6)),
            "feature_linear",
            "views_linears.0",
            "rgb_linear",
            "alpha_linear",
        ]
        arrays = [tensors[f"{layer}.{part}"].T for layer in layers for part in ("weight", "bias")]
        save_list(folder / f"{name}_000009.npy", arrays)
        everything += arrays
    save_list(folder / "optimizer_000009.npy", [np.int64(10), *everything, *(x**2 for x in everything)])
    return folder / "model_000009.npy", tensors


def save_list(path, items):
    np.save(path, np.array([*items, None], dtype=object)[:-1])
