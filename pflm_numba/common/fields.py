"""A small schema language for saved values, and its validator.

A *spec* is a type (`str`, `bool`, or `object` for any value), a `Rule`, or a dict of specs, which
matches a dict with those keys. A size is an integer or a symbolic name. The first use of a name
binds it for the rest of the enclosing dict, nested values included.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

Spec: TypeAlias = "type | Rule | Fields"
Fields: TypeAlias = Mapping[str, Spec]
Saved: TypeAlias = dict[str, Any]  # values that conform to some `Fields`
Sizes: TypeAlias = dict[str, int]


def check(value: object, spec: Spec, path: str, sizes: Sizes) -> None:
    """Raise a ValueError with the path of the first part of `value` that violates `spec`."""
    if isinstance(spec, Rule):
        spec.check(value, path, sizes)
    elif isinstance(spec, type):
        _require(isinstance(value, (bool, np.bool_) if spec is bool else spec), path, "type")
    elif isinstance(value, dict) and _required(spec) <= value.keys() <= spec.keys():
        inner = dict(sizes)
        for name, field in spec.items():
            check(value.get(name), field, f"{path}.{name}", inner)
    else:
        _require(False, path, "fields")


def _required(spec: Fields) -> set[str]:
    return {name for name, field in spec.items() if not isinstance(field, Extra)}


def _require(condition: object, path: str, what: str) -> None:
    if not condition:
        raise ValueError(f"{path} has the wrong {what}")


def _check_size(actual: int, size: int | str, path: str, sizes: Sizes) -> None:
    expected = sizes.setdefault(size, actual) if isinstance(size, str) else size
    _require(actual == expected, path, "size")


class Rule(ABC):
    @abstractmethod
    def check(self, value: Any, path: str, sizes: Sizes) -> None: ...


class Number(Rule):
    """A real number. Setting `least` (a lower bound) or `finite` also excludes NaN."""

    kind: type = Real

    def __init__(self, least: float | None = None, *, finite: bool = False) -> None:
        self.least, self.finite = least, finite

    def check(self, value: Any, path: str, sizes: Sizes) -> None:
        _require(isinstance(value, self.kind) and not isinstance(value, bool), path, "type")
        _require(self.least is None or value >= self.least, path, "value")
        _require(not self.finite or math.isfinite(value), path, "value")


class Count(Number):
    kind = Integral


class Floats(Rule):
    """A floating-point array of the given shape."""

    dtype_kinds = "f"

    def __init__(self, *shape: int | str, finite: bool = False) -> None:
        self.shape, self.finite = shape, finite

    def check(self, value: Any, path: str, sizes: Sizes) -> None:
        _require(isinstance(value, np.ndarray), path, "type")
        _require(value.dtype.kind in self.dtype_kinds, path, "type")
        _require(value.ndim == len(self.shape), path, "shape")
        for actual, size in zip(value.shape, self.shape, strict=True):
            _check_size(actual, size, path, sizes)
        _require(not self.finite or np.isfinite(value).all(), path, "value")


class PerClass(Rule):
    """A number or an array, with a leading class axis if each class has a linear predictor."""

    def __init__(self, *shape: int | str, finite: bool = False) -> None:
        self.single = Floats(*shape, finite=finite) if shape else Number(finite=finite)
        self.several = Floats("class", *shape, finite=finite)

    def check(self, value: Any, path: str, sizes: Sizes) -> None:
        has_class_axis = np.ndim(value) == len(self.several.shape)
        _check_size(int(has_class_axis), "class_axes", path, sizes)
        check(value, self.several if has_class_axis else self.single, path, sizes)


class Flags(Floats):
    dtype_kinds = "b"


class Integers(Floats):
    dtype_kinds = "iu"


class Positions(Floats):
    """An array of `length` indices into the dimension `among`, which must already be bound."""

    dtype_kinds = "iu"

    def __init__(self, length: int | str, *, among: str) -> None:
        super().__init__(length)
        self.among = among

    def check(self, value: Any, path: str, sizes: Sizes) -> None:
        super().check(value, path, sizes)
        _require(((value >= 0) & (value < sizes[self.among])).all(), path, "value")


class ListOf(Rule):
    def __init__(self, item: Spec, length: int | str | None = None) -> None:
        self.item, self.length = item, length

    def check(self, value: Any, path: str, sizes: Sizes) -> None:
        _require(isinstance(value, list), path, "type")
        if self.length is not None:
            _check_size(len(value), self.length, path, sizes)
        for k, item in enumerate(value):
            check(item, self.item, f"{path}[{k}]", sizes)


class Named(Rule):
    """A list of (name, item) pairs, which stores a dict with user-defined keys in order."""

    def __init__(self, item: Spec) -> None:
        self.item = item

    def check(self, value: Any, path: str, sizes: Sizes) -> None:
        check(value, ListOf(tuple), path, sizes)
        for name, item in value:
            check(name, str, path, sizes)
            check(item, self.item, f"{path}[{name!r}]", sizes)


class OneOf(Rule):
    def __init__(self, *choices: str) -> None:
        self.choices = choices

    def check(self, value: Any, path: str, sizes: Sizes) -> None:
        _require(isinstance(value, str) and value in self.choices, path, "value")


class Maybe(Rule):
    """Either None or a value that matches `spec`."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def check(self, value: Any, path: str, sizes: Sizes) -> None:
        if value is not None:
            check(value, self.spec, path, sizes)


class Extra(Maybe):
    """An optional field. An absent key is read as None."""


class ByKind(Rule):
    """A tagged union: a dict whose key "kind" determines its other fields."""

    def __init__(self, kinds: Mapping[str, Fields]) -> None:
        self.kinds = kinds

    def check(self, value: Any, path: str, sizes: Sizes) -> None:
        check(value, dict, path, sizes)
        check(value.get("kind"), OneOf(*self.kinds), f"{path}.kind", sizes)
        check(value, {"kind": str, **self.kinds[value["kind"]]}, path, sizes)
