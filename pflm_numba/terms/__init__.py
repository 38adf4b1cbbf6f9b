"""The kinds of penalised term, one in each file, and beside them kernels, bases and sketches."""

from .fn import Slope
from .gp import GaussianProcess
from .random_effect import RandomEffect
from .ridge import Ridge
from .smooth import Smooth
from .term import Term

_KINDS: list[type[Term]] = [
    Slope,
    Smooth,
    Ridge,
    GaussianProcess,
    RandomEffect,
]
TERMS = {term.kind: term for term in _KINDS}
