"""The kinds of penalised term, one in each file, and beside them kernels, bases and sketches."""

from .fn import Slope
from .term import Term

TERMS: dict[str, type[Term]] = {
    term.kind: term
    for term in [
        Slope,
    ]
}
