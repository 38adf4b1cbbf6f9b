"""The product kernel K((u, v), (u', v')) = K1(u, u') K2(v, v'), and those that "auto" tries."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ..kernels import Cyclic, Kernel, Matern, describe

# After a direction that is all but straight, these run to features a thirtieth of the domain wide.
LENGTHS = (1.5, 0.5, 0.2, 0.08, 0.03)
# Matern's 3/2, which slopes have, gave 3% more error here, and needs far more products.
NU = 2.5
# For each, as `Term.price`. Noise would often hide a slight bend, or pass for fine detail. They
# were set on simulated surfaces, as the manual's page on performance describes.
PRICES = (3.0, 0.0, 0.0, 0.0, 1.0, 2.0)
FLATTEST = 4.0  # the length that stands for a straight direction where there is a period
# Steps in both directions from a chosen kernel, to those that its bands allow for. Detail may show
# only where both directions are rougher.
RIVAL_STEPS = ((0, 0), (-1, 0), (0, -1), (1, 0), (0, 1), (1, 1), (2, 2))
# And to those that are compared again on more products.
REFINING_STEPS = ((0, 0), (-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-2, -2))


@dataclass(frozen=True)
class Product:
    """A surface's kernel: one for each direction."""

    first: Kernel
    second: Kernel

    def __call__(self, s: Any, t: Any) -> Any:
        raise TypeError("this kernel is only for the kernel= of a surface's own call")

    def __repr__(self) -> str:
        return " x ".join(
            f"Matern({each.length_scale:g})"
            if isinstance(each, Matern) and each.nu == NU
            else describe(each)
            for each in sides(self)
        )


def sides(kernel: object) -> tuple[Any, Any]:
    """Each direction's, from a product, a pair, or one for both."""
    if isinstance(kernel, Product):
        return kernel.first, kernel.second
    if isinstance(kernel, tuple | list) and len(kernel) == 2:
        first, second = ("auto" if each is None else each for each in kernel)
        return first, second
    return kernel, kernel


@lru_cache
def auto_kernels(period: float | None) -> list[Kernel]:
    """For one direction, smoothest first. `period` is a share of its domain."""
    if period:
        return [Cyclic(length, period) for length in (FLATTEST, *LENGTHS)]
    return ["straight", *(Matern(length, NU) for length in LENGTHS)]


def _kin(kernel: Kernel) -> list[Kernel]:
    """The automatic kernels that this is one of; or just itself."""
    found = auto_kernels(kernel.period if isinstance(kernel, Cyclic) else None)
    return found if kernel in found else [kernel]


def roughness(kernel: Kernel) -> int:
    """How many steps its directions lie from the smoothest automatic kernel, together."""
    return sum(_kin(each).index(each) for each in sides(kernel))


def price(kernel: Kernel) -> float:
    return sum(PRICES[_kin(each).index(each)] for each in sides(kernel))


def neighbours(kernel: Kernel, steps: Iterable[tuple[int, int]]) -> list[Product]:
    """Itself, and the automatic kernels near it."""

    def moved(own: Kernel, step: int) -> Kernel:
        kin = _kin(own)
        return kin[min(max(kin.index(own) + step, 0), len(kin) - 1)]

    found = [Product(*map(moved, sides(kernel), pair)) for pair in steps]
    return [each for k, each in enumerate(found) if each not in found[:k]]
