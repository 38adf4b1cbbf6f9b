"""What a pickle holds of a fit's folds, as `schema.FOLDS` describes it."""

from dataclasses import replace

from ..common.arrays import Array
from ..common.fields import Saved
from ..design.options import SOLVING, Options
from ..engine.splits import Split
from ..families.distribution import HeldOut
from ..fitting.fitted_values import CrossValidation
from ..lasso.chosen_folds import ChosenFolds, OutOfFold
from ..training.folds import FoldPlan
from ..training.observed import Solution

_OF_PLAN = "seed", "units", "has_groups", "sets", "by_chance"


def save_folds(validation: CrossValidation) -> Saved:
    plan, folds = validation.plan, validation.folds
    known = validation.out_of_fold() if validation.known or folds.splits else None
    return {name: getattr(plan, name) for name in _OF_PLAN} | {
        "cv": list(map(tuple, plan.cv)) if isinstance(plan.cv, list) else plan.cv,
        "options": {name: getattr(folds.options, name) for name in SOLVING},
        "penalty_factors": folds.data.layout.factors,
        "known": known
        and known.predictions._asdict() | {"weights": known.weights, "deviances": known.deviances},
    }


def load_folds(saved: Saved, solution: Solution, copies: Array) -> CrossValidation:
    cv, known, data = saved["cv"], saved["known"], solution.data
    cv = [Split(*each) for each in cv] if isinstance(cv, list) else cv
    plan = FoldPlan(cv, copies=copies, **{name: saved[name] for name in _OF_PLAN})
    data = replace(data, layout=replace(data.layout, factors=saved["penalty_factors"]))
    folds = ChosenFolds.unsplit(replace(solution, data=data), Options(**saved["options"]))
    if known:
        predictions = HeldOut(*map(known.get, HeldOut._fields))
        known = OutOfFold(predictions, known["weights"], known["deviances"])
    return CrossValidation(plan, folds, known)
