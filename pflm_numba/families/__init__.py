"""The responses that can be fitted, one in each file. Other code sees only `Family`."""

from .binomial import Binomial
from .gaussian import Gaussian
from .interface import Family
from .poisson import Poisson

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in [
        Gaussian(),
        Binomial(),
        Poisson(),
    ]
}
