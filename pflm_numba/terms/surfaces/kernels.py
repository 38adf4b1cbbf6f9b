"""The product kernel K((u, v), (u', v')) = K1(u, u') K2(v, v'), and those that "auto" tries."""

from dataclasses import dataclass
from typing import Any

from ..kernels import Cyclic, Kernel, Matern, describe

# From nearly straight to features a thirtieth of the domain wide, a factor of 3 apart.
LENGTHS = (3.0, 1.0, 0.3, 0.1, 0.03)
NU = 2.5


@dataclass(frozen=True)
class Product:
    """A surface's kernel: one for each direction."""

    first: Kernel
    second: Kernel

    def __call__(self, s: Any, t: Any) -> Any:
        raise TypeError("this kernel is only for the kernel= of a surface's own call")

    def __repr__(self) -> str:
        return " x ".join(
            f"Matern({each.length_scale:g})" if each in auto_kernels(None) else describe(each)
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


def auto_kernels(period: float | None) -> list[Kernel]:
    """For one direction, smoothest first. `period` is a share of its domain."""
    return [Cyclic(length, period) if period else Matern(length, NU) for length in LENGTHS]


def _kin(kernel: Kernel) -> list[Kernel]:
    """The automatic kernels that this is one of; or just itself."""
    found = auto_kernels(kernel.period if isinstance(kernel, Cyclic) else None)
    return found if kernel in found else [kernel]


def roughness(kernel: Kernel) -> int:
    """How many steps its directions lie from the smoothest automatic kernel, together."""
    return sum(_kin(each).index(each) for each in sides(kernel))


def neighbours(kernel: Kernel) -> list[Product]:
    """Itself, and those that are one step from it in one direction."""

    def near(own: Kernel) -> list[Kernel]:
        at = (kin := _kin(own)).index(own)
        return kin[max(at - 1, 0) : at + 2]

    first, second = sides(kernel)
    along_second = [Product(first, each) for each in near(second) if each != second]
    return [Product(each, second) for each in near(first)] + along_second
