"""Points and boxes as tuples, so that the settings that hold them can be hashed."""

from typing import Any

import numpy as np

Vector = tuple[float, float, float]
Box = tuple[Vector, Vector]


def as_tuples(value: Any) -> Any:
    """Nested lists or arrays as nested tuples, which can be hashed."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value


def as_box(low: np.ndarray, high: np.ndarray) -> Box:
    return as_tuples(np.array([low, high], float))
