"""Regress a number on curves and many scalars: ``fit("y ~ fn(X) + z1 + ... + z500", data)``."""

from . import datasets
from .api import fit, fit_arrays, load, statistical_dimension
from .errors import ConvergenceWarning, DataWarning, InputError
from .features.sketch import fwht
from .frames.cells import curves_from_long
from .kernels import Gaussian, Matern, Periodic
from .results.fit import Fit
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
