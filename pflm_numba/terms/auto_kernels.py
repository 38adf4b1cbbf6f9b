"""The kernels that `kernel="auto"` chooses among, and how likely each is taken to be beforehand."""

from typing import NamedTuple

from .kernels import Cyclic, Kernel, Matern

# From functions that are nearly straight to features a hundredth of the domain wide.
LENGTHS = (0.3, 0.1, 0.03, 0.01)
SMOOTH_KERNELS: list[Kernel] = ["sobolev2", *map(Matern, LENGTHS)]
SLOPE_KERNELS: list[Kernel] = ["straight", *map(Matern, LENGTHS)]


class Prices(NamedTuple):
    """Minus twice the log of a kernel's prior weight."""

    # In choosing a slope's. Curves say little of its detail, so noise would often pick a rough one.
    slope: float = 0.0
    # In a pointwise band, which must also hold the bends that the data cannot rule out.
    band: float = 0.0
    # In a whole band or a single contrast, which one such bend can spoil.
    wary: float = 0.0


# They were set on real curves with known slopes, as the manual's page on performance describes.
_STRAIGHT = Prices(0, 2, 8)
_BY_LENGTH = {
    0.3: Prices(2, 0, 0),
    0.1: Prices(3.5, 2, 0),
    0.03: Prices(6, 9, 3),
    0.01: Prices(8, 13, 4),
}


def prices(kernel: Kernel) -> Prices:
    if isinstance(kernel, Matern | Cyclic):
        return _BY_LENGTH.get(kernel.length_scale, Prices())
    return _STRAIGHT if isinstance(kernel, str) and kernel == "straight" else Prices()


def cyclic_kernels(period: float) -> list[Kernel]:
    """`period` is a share of the domain."""
    return [Cyclic(length, period) for length in (1.0, *LENGTHS)]
