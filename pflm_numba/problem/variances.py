"""Whether the rows can tell a random effect's variance from the noise."""

from dataclasses import replace

import numpy as np

from ..design import Design
from ..errors import InputError, warn
from ..options import Options


def with_identified_variances(design: Design, options: Options) -> Design:
    """The design with a family that suits its random intercepts, if there is one.

    Noise shows in how a level's rows differ. Where they do not, the family must know it.
    """
    y, family = design.family.observed(design.y), design.family
    precisions = design.weights if design.weight_kind in ("auto", "precision") else np.ones(len(y))
    for component, inputs in zip(design.components, design.predictors.inputs, strict=True):
        if not component.term.random_effect or inputs.by is not None:
            continue
        sizes, last = np.bincount(inputs.codes), np.zeros(component.term.level_count)
        last[inputs.codes] = y
        alike = np.abs(y - last[inputs.codes]).max() < 1e-9 * np.ptp(y)
        suited = family.beside_row_effects(design.y, precisions)
        if component.mu is None and options.mu is None:
            if sizes.max() == 1 and not suited:
                raise InputError(
                    f"Each level of {component.name} has a single row, so in a {family.name} model "
                    "its effect cannot be told from the noise. Remove it, or for a measurement "
                    "write s(...)."
                )
            if sizes.max() > 1 and alike:
                _refuse_or_warn(component.name, refuse=family.free_scale or not suited)
        # Where most rows have an effect to themselves, the few others say little of the noise.
        if suited and (alike or np.sum(sizes == 1) > len(y) / 2):
            family = suited
    return replace(design, family=family)


def _refuse_or_warn(name: str, *, refuse: bool) -> None:
    message = (
        f"The response is the same within each level of {name}, which would explain all of it. "
        "For repeated scans of one sample, pass groups= instead."
    )
    if refuse:
        raise InputError(message)
    warn(message)
