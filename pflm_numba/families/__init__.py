"""The response families, one in each file. Other code sees only `Family` and its parts."""

from .binomial import BINOMIAL
from .cox import COX
from .gamma import GAMMA
from .gaussian import GAUSSIAN
from .interface import Family
from .multinomial import MULTINOMIAL
from .negative_binomial import NEGATIVE_BINOMIAL
from .ordinal import ORDINAL
from .poisson import POISSON
from .quantile import QUANTILE

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in [
        GAUSSIAN,
        BINOMIAL,
        POISSON,
        GAMMA,
        NEGATIVE_BINOMIAL,
        MULTINOMIAL,
        ORDINAL,
        QUANTILE,
        COX,
    ]
}
