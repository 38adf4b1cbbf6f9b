"""The product kernel K((u, v), (u', v')) = K1(u, u') K2(v, v'), and those that "auto" tries."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ..kernels import Cyclic, Kernel, Matern, describe
from ..smooth_axes import Stretched, unstretched

# After a direction that is all but straight, these run to features a hundredth of the domain wide.
# The last is tried only as a neighbour of the one before.
LENGTHS = (1.5, 0.5, 0.2, 0.08, 0.03, 0.01)
# Where values crowd, so many of the smoothest are tried on the own axis. Detail needs the stretch.
UNSTRETCHED = 3
# Matern's 3/2, which slopes have, gave 3% more error here, and needs far more products.
NU = 2.5
# For each, as `Term.price`. Noise would often hide a slight bend, or pass for fine detail. They
# were set on simulated surfaces, as the manual's page on performance describes.
PRICES = (3.0, 0.0, 0.0, 0.0, 2.0, 5.0, 8.0)
FLATTEST = 4.0  # the length that stands for a straight direction where there is a period
# Steps in both directions from a chosen kernel, to those that its bands allow for. Detail may show
# only where both directions are rougher.
RIVAL_STEPS = ((0, 0), (-1, 0), (0, -1), (1, 0), (0, 1), (1, 1), (2, 2))
# And to those that are compared again on more products.
REFINING_STEPS = ((0, 0), (-1, 0), (0, -1), (1, 0), (0, 1), (1, 1), (-1, -1), (-2, -2))


@dataclass(frozen=True)
class Product:
    """A surface's kernel: one for each direction."""

    first: Kernel
    second: Kernel

    def __call__(self, s: Any, t: Any) -> Any:
        raise TypeError("this kernel is only for the kernel= of a surface's own call")

    def __repr__(self) -> str:
        return " x ".join(map(_briefly, sides(self)))


def _briefly(kernel: Kernel) -> str:
    if isinstance(kernel, Stretched):
        return f"stretched {_briefly(kernel.kernel)}"
    if isinstance(kernel, Matern) and kernel.nu == NU:
        return f"Matern({kernel.length_scale:g})"
    return describe(kernel)


def sides(kernel: object) -> tuple[Any, Any]:
    """Each direction's, from a product, a pair, or one for both."""
    if isinstance(kernel, Product):
        return kernel.first, kernel.second
    if isinstance(kernel, tuple | list) and len(kernel) == 2:
        first, second = ("auto" if each is None else each for each in kernel)
        return first, second
    return kernel, kernel


@lru_cache
def _ladder(period: float | None, stretched: bool) -> list[Kernel]:
    """The automatic kernels of one direction, smoothest first."""
    kernels: list[Kernel] = ["straight", *(Matern(length, NU) for length in LENGTHS)]
    if period:
        kernels = [Cyclic(length, period) for length in (FLATTEST, *LENGTHS)]
    return list(map(Stretched, kernels)) if stretched else kernels


def auto_kernels(period: float | None, *, crowded: bool) -> list[Kernel]:
    """Those that are tried first. `period` is a share of the direction's domain."""
    own = _ladder(period, False)[:-1]
    return own[:UNSTRETCHED] + _ladder(period, True)[1:-1] if crowded else own


def _kin(kernel: Kernel) -> list[Kernel]:
    """The automatic kernels that this is one of; or just itself."""
    own = unstretched(kernel)
    period = own.period if isinstance(own, Cyclic) else None
    found = _ladder(period, isinstance(kernel, Stretched))
    return found if kernel in found else [kernel]


def is_automatic(kernel: Kernel) -> bool:
    return len(_kin(kernel)) > 1


def roughness(kernel: Kernel) -> int:
    """How many steps its directions lie from the smoothest automatic kernel, together."""
    return sum(_kin(each).index(each) for each in sides(kernel))


def grid_keys(kernel: Kernel) -> tuple[int, ...]:
    """The index of each direction's length scale, and then whether each direction is stretched."""
    lengths = (_kin(side).index(side) for side in sides(kernel))
    return (*lengths, *(isinstance(side, Stretched) for side in sides(kernel)))


def price(kernel: Kernel) -> float:
    return sum(PRICES[_kin(each).index(each)] for each in sides(kernel) if is_automatic(each))


def neighbours(kernel: Kernel, steps: Iterable[tuple[int, int]]) -> list[Product]:
    """Itself, and the automatic kernels near it."""

    def moved(own: Kernel, step: int) -> Kernel:
        kin = _kin(own)
        return kin[min(max(kin.index(own) + step, 0), len(kin) - 1)]

    found = [Product(*map(moved, sides(kernel), pair)) for pair in steps]
    return [each for k, each in enumerate(found) if each not in found[:k]]
