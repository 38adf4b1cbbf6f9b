"""A fit's values as JSON and arrays. The tags and the classes' fields are the file format."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..curves.grids import Grid
from ..curves.source import CurveSource
from ..errors import InputError
from ..estimate import ScalarPath
from ..families import FAMILIES
from ..families.interface import Family
from ..frames.encoding import Encoding
from ..frames.scalars import Scalars
from ..inference.posterior import Posterior
from ..inference.uncertainty import SettledUncertainty
from ..model import Model
from ..recipe.recipe import CurveTerm, Recipe
from ..recipe.response import Response
from ..terms.curve_basis import Basis
from ..terms.kernels import Gaussian, Matern, Periodic, Tabulated
from ..tuning.search import Validation
from .record import Record, Term


@dataclasses.dataclass(frozen=True)
class External:
    """Stands for a function or object that the formula took from the caller's scope."""


CLASSES: dict[str, Any] = {
    "basis": Basis,
    "curve_source": CurveSource,
    "curve_term": CurveTerm,
    "encoding": Encoding,
    "external": External,
    "gaussian": Gaussian,
    "grid": Grid,
    "matern": Matern,
    "model": Model,
    "path": ScalarPath,
    "periodic": Periodic,
    "posterior": Posterior,
    "recipe": Recipe,
    "record": Record,
    "response": Response,
    "scalars": Scalars,
    "tabulated": Tabulated,
    "term": Term,
    "uncertainty": SettledUncertainty,
    "validation": Validation,
}
SINCE_VERSION_2 = {
    "curve_source": {"no_data", "largest"},
    "posterior": {"omitted"},
    "record": {"observations", "separation"},
    "uncertainty": {"firth"},
}
_TAGS = {kind: tag for tag, kind in CLASSES.items()}


def encode(value: Any, arrays: list[Array]) -> Any:
    """JSON for `value`, whose arrays are appended to `arrays`."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiubU":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list):
        return [encode(own, arrays) for own in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": [encode(list(pair), arrays) for pair in value.items()]}
    if isinstance(value, pd.Interval):
        return {"interval": encode([value.left, value.right, value.closed], arrays)}
    if isinstance(value, pd.Series):
        return {"series": encode([value.tolist(), value.index.tolist()], arrays)}
    if isinstance(value, pd.Index):
        return {"index": encode(value.tolist(), arrays)}
    if isinstance(value, Family):
        return value.name
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if type(value) not in _TAGS:
        raise InputError(
            f"The fit holds a {type(value).__name__}, which cannot be saved. Use pickle."
        )
    fields = {own.name.lstrip("_"): getattr(value, own.name) for own in dataclasses.fields(value)}
    return {_TAGS[type(value)]: {name: encode(own, arrays) for name, own in fields.items()}}


def decode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, list):
        return [decode(own, arrays) for own in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    simple: dict[str, Any] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "interval": lambda own: pd.Interval(*own),
        "series": lambda own: pd.Series(*own),
        "index": pd.Index,
        "range": lambda own: range(*own),
    }
    if tag in simple:
        return simple[tag](decode(content, arrays))
    names = {own.name.lstrip("_"): own.name for own in dataclasses.fields(CLASSES[tag])}
    # A file of version 1 lacks these, and their defaults say what it meant.
    if names.keys() - content.keys() - SINCE_VERSION_2.get(tag, set()):
        raise ValueError(f"a field of {tag} is missing")
    fields = {names[name]: decode(own, arrays) for name, own in content.items()}
    if tag == "response":
        fields["family"] = FAMILIES[fields["family"]]
    return CLASSES[tag](**fields)
