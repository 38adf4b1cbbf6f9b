"""Regress a number on curves and many scalars: ``fit("y ~ fn(X) + z1 + ... + z500", data)``."""

from . import datasets
from .api import fit, fit_arrays, load, statistical_dimension
from .curves.cells import curves_from_long
from .errors import ConvergenceWarning, DataWarning, InputError
from .results.fit import Fit
from .terms.kernels import Gaussian, Matern, Periodic
from .terms.sketches import fwht
from .version import __version__

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "Gaussian",
    "InputError",
    "Matern",
    "Periodic",
    "__version__",
    "curves_from_long",
    "datasets",
    "fit",
    "fit_arrays",
    "fwht",
    "load",
    "statistical_dimension",
]
