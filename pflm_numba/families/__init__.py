"""The responses that can be fitted, one in each file. Other code sees only `Family`."""

from .binomial import Binomial
from .cox import Cox
from .gamma import Gamma
from .gaussian import Gaussian
from .interface import Family
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .poisson import Poisson

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in [
        Gaussian(),
        Binomial(),
        Poisson(),
        Gamma(),
        NegativeBinomial(),
        Multinomial(),
        Cox(),
    ]
}
