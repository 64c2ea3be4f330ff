"""The GPUs that `make test-cuda` compiles for, with the peak rates of NVIDIA's data sheets."""

from typing import NamedTuple


class Card(NamedTuple):
    name: str  # A word of JAX's `device_kind`.
    memory: int  # In bytes.
    bandwidth: float  # In bytes a second.
    float32: float  # Operations a second, in a matrix product that keeps all of its inputs' bits.
    tensor_float32: float  # The same at JAX's default precision.
    bfloat16: float

    @property
    def usable_memory(self) -> int:
        """What JAX takes of it, unless XLA_PYTHON_CLIENT_MEM_FRACTION says otherwise."""
        return self.memory * 3 // 4


# A T4 has units for neither TensorFloat-32 nor bfloat16. The others are the SXM models of 80 GB.
CARDS = {
    "T4": Card("T4", 15 * 2**30, 320e9, 8.1e12, 8.1e12, 8.1e12),
    "A100": Card("A100", 79 * 2**30, 2039e9, 19.5e12, 156e12, 312e12),
    "H100": Card("H100", 79 * 2**30, 3352e9, 67e12, 495e12, 989e12),
}


def card_of(device_kind: str) -> Card | None:
    """The card that JAX calls by this name, such as "Tesla T4" or "NVIDIA A100-SXM4-80GB"."""
    return next((CARDS[word] for word in device_kind.replace("-", " ").split() if word in CARDS), None)
