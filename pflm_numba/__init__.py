"""Regress a number on curves and many scalars: ``fit("y ~ fn(X) + z1 + ... + z500", data)``."""

from . import datasets
from .api import fit, fit_arrays, load, statistical_dimension
from .curves.cells import curves_from_long
from .errors import ConvergenceWarning, DataWarning, InputError
from .results.comparison import compare
from .results.fit import Fit
from .results.several import SeveralFits
from .saving.pickles_0_1 import provide_old_names as _provide_old_names
from .terms.hadamard import fwht
from .terms.kernels import Gaussian, Matern, Periodic
from .version import __version__

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "Gaussian",
    "InputError",
    "Matern",
    "Periodic",
    "SeveralFits",
    "__version__",
    "compare",
    "curves_from_long",
    "datasets",
    "fit",
    "fit_arrays",
    "fwht",
    "load",
    "statistical_dimension",
]


# Pickles then name these classes here, and not by the file that they happen to be in.
Fit.__module__ = SeveralFits.__module__ = __name__
Gaussian.__module__ = Matern.__module__ = Periodic.__module__ = __name__
_provide_old_names()
