"""The kinds of penalised term, one in each file, with their kernels, bases and sketches."""

from .af import Additive
from .fn import Slope
from .gp import GaussianProcess
from .image import Image
from .random_effect import RandomEffect
from .ridge import Ridge
from .smooth import Smooth
from .smooth_pair import SmoothPair
from .term import Term
from .varying import VaryingSlope

_KINDS: list[type[Term]] = [
    Slope,
    Smooth,
    Ridge,
    GaussianProcess,
    RandomEffect,
    Additive,
    SmoothPair,
    VaryingSlope,
    Image,
]
TERMS = {term.kind: term for term in _KINDS}
