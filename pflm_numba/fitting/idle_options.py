"""Warnings about options that have no effect in the model at hand."""

from collections.abc import Iterator

from ..design.design import Design
from ..design.options import Options
from ..errors import warn


def warn_of_idle_options(options: Options, design: Design, *, validated: bool) -> None:
    for name, reason in _idle(options, design, validated):
        warn(f"{name}= has no effect here, since {reason}. Drop it.")


def _idle(options: Options, design: Design, validated: bool) -> Iterator[tuple[str, str]]:
    yield from _idle_for_terms(options, design)
    none_penalised = "no scalar is penalised"
    if options.lam is not None and options.lam.any() and design.unpenalized.all():
        yield "lam", none_penalised
    if design.unpenalized.all() or (options.lam is not None and not options.lam.any()):
        for name in ("penalty", "standardize"):
            if getattr(options, name) != getattr(Options, name):
                yield name, none_penalised
        if (options.l1_ratio != 1).any():
            yield "l1_ratio", none_penalised
        if options.penalty_factor is not None and not design.unpenalized.all():
            yield "penalty_factor", none_penalised
    if not validated and not (isinstance(options.cv, int) and options.cv == Options.cv):
        yield "cv", "no penalty is left to choose"


def _idle_for_terms(options: Options, design: Design) -> Iterator[tuple[str, str]]:
    components = design.components
    if options.mu is not None and all(each.mu is not None for each in components):
        yield "mu", "each term has its own" if components else "the model has only scalars"
    applicable = [each for each in components if each.term.takes(options.kernel)]
    if options.kernel != "auto" and all(each.kernel is not None for each in applicable):
        yield "kernel", "each term has its own" if applicable else "it is for curves and for s()"
    if options.sketch is not None and not components:
        yield "sketch", "it is for fn(), gp() and surfaces"
    mus = [(each, options.mu if each.mu is None else each.mu) for each in components]
    chosen = [each.term for each, mu in mus if mu is None or len(mu) > 1]
    if options.criterion != "auto" and not chosen:
        yield "criterion", "no mu is left to choose"
    elif options.criterion == "cv" and all(term.random_effect for term in chosen):
        yield "criterion", "a random effect's variance is always found by REML"
