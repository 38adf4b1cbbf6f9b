"""Migrating format version 1, that of release 0.1.0, to version 2.

Version 1 held the fields of that release's classes, each object as {"its tag": {its fields}}. Here
an object is a dict of its fields, with its tag under "tag". The fields that are read with `get` are
ones that only development builds wrote.
"""

from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.fields import Saved
from .codec import DECODERS


def migrate_file(contents: dict[str, Any], arrays: list[Array]) -> Saved:
    record, uncertainty = (_decode(contents[part], arrays) for part in ("record", "uncertainty"))
    return migrate_record(record) | {"uncertainty": migrate_uncertainty(uncertainty)}


def _decode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    if tag in DECODERS:
        return DECODERS[tag](content and _decode(content, arrays))
    return {"tag": tag} | {name: _decode(field, arrays) for name, field in content.items()}


def _pick(old: Saved, names: str) -> Saved:
    """The fields that are the same in both versions."""
    return {name: old[name] for name in names.split()}


def migrate_record(old: Saved) -> Saved:
    settings = old["settings"]
    return {
        **_pick(old["model"], "intercept params"),
        **_pick(old, "unpenalized lam objective gap converged deviance null_deviance"),
        **_pick(old, "edf nobs dropped groups"),
        **_pick(settings, "penalty solver sketch"),
        "weight_kind": settings.get("weight_kind", "auto"),
        "observations": old.get("observations"),
        "separation": old.get("separation"),
        "components": list(map(_component, old["terms"])),
        "recipe": migrate_recipe(old["recipe"]),
        "path": _pick(old["path"], "lams scalars coefs deviations"),
        "validation": old["validation"] and _validation(old["validation"]),
    }


def _component(old: Saved) -> Saved:
    basis = {
        "kind": "fn",
        **_pick(old["basis"], "points values generators typical truncated"),
        "kernel": _kernel(old["basis"]["kernel"]),
        "sketch_size": old["sketch_size"],
        "tailored": 0,
    }
    return _pick(old, "mu criterion edf coef") | {"basis": basis}


def _kernel(old: object) -> Saved:
    if isinstance(old, str):
        return {"kind": "named", "name": old}
    if isinstance(old, dict):
        return {"kind" if name == "tag" else name: value for name, value in old.items()}
    return {"kind": "function", "function": old}


def migrate_recipe(old: Saved) -> Saved:
    response, scalars, offset = old["response"], old["scalars"], old["offset_option"]
    return {
        **_pick(old, "formula missing"),
        **_pick(response, "family classes"),
        "response": response["name"],
        "response_encoding": _encoding(response["encoding"]),
        "has_intercept": old["intercept"],
        "terms": list(map(_term, old["curves"])),
        "plain_scalars": scalars["plain"],
        "scalar_encoding": _encoding(scalars["encoding"]),
        "scalar_order": scalars["order"],
        "offsets": list(map(_encoding, old["offsets"])),
        "offset_column": None if isinstance(offset, bool) else offset,
        "offset_array": offset is True,
    }


def _term(old: Saved) -> Saved:
    source, grid = old["source"], old["source"]["grid"]
    term = {
        "kind": "fn",
        **_pick(source, "name run labelled columns own_times fingerprints"),
        "grid": grid["values"],
        "grid_kind": grid["kind"],
        "time_zone": grid["zone"],
        "no_data": source.get("no_data"),
        "largest": source.get("largest", 1e100),
    }
    return {"term": term, "by": _encoding(old["by"])}


def _encoding(old: Saved | None) -> Saved | None:
    if old is None:
        return None
    return {
        **_pick(old, "text variables kinds names terms row_wise"),
        "constants": list(old["context"].items()),
        "modules": list(old["modules"].items()),
        "transforms": list(old["transforms"].items()),
        "levels": list(old["levels"].items()),
    }


def _validation(old: Saved) -> Saved:
    row, column = old["chosen"]
    return {
        **_pick(old, "mus lams errors standard_errors unconverged"),
        "chosen_row": row,
        "chosen_column": column,
    }


def migrate_uncertainty(old: Saved) -> Saved:
    debiased, errors = np.transpose(old["table"])
    return {
        **_pick(old, "freedom pvalues"),
        "debiased": debiased,
        "errors": errors,
        "adjusted": _posterior(old["adjusted"]),
        "selected": _posterior(old["selected"]),
        "firth": old.get("firth", False),
    }


def _posterior(old: Saved) -> Saved:
    omitted = old.get("omitted")
    return {
        **_pick(old, "scalars coef covariance centre level level_variance"),
        **_pick(old, "prior_variances dispersion freedom"),
        "omitted": None
        if omitted is None
        else dict(zip(("means", "variances"), omitted, strict=True)),
    }
