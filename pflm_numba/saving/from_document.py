"""Building a fit's objects from a document that has been validated against `schema`.

Consistency between fields, beyond their shapes, is checked here.
"""

import numpy as np

from ..common.arrays import Array
from ..common.fields import Saved, check
from ..design.design import Component
from ..design.model import Model
from ..engine.ranef_cholesky import RanefCholesky
from ..families import FAMILIES
from ..fitting.estimate import ScalarPath
from ..fitting.fitted_terms import FittedTerm
from ..fitting.record import Means, Record, Settings
from ..frames.encoding import Encoding
from ..frames.scalars import Scalars
from ..inference.covariance import Covariance
from ..inference.mixture import Evidence, Mixtures
from ..inference.no_effect import Test
from ..inference.noise_scale import NoiseScale
from ..inference.novelty import Components, Novelty, curve_places
from ..inference.posterior import Intercepts, OmittedEffects, Posterior, Thresholds
from ..inference.ranef_posterior import RanefPosterior
from ..inference.ranges import Range, Ranges
from ..inference.uncertainty import SettledUncertainty, Withheld
from ..lasso.search import Validation
from ..recipe.mean_filling import Fills
from ..recipe.recipe import Recipe, WrittenTerm
from ..recipe.response import Response
from ..recipe.strata import Strata
from ..terms import TERMS
from . import earlier_forms
from .matrices import load_sparse


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} does not agree with the rest of the fit")


def _without_kind(saved: Saved) -> Saved:
    return {name: value for name, value in saved.items() if name != "kind"}


def load_record(saved: Saved) -> Record:
    recipe, path = load_recipe(saved["recipe"]), saved["path"]
    _require(len(recipe.components) == len(saved["components"]), "the number of terms")
    terms = list(map(_component, recipe.components, saved["components"]))
    classes, functions = recipe.response.class_index, [(term._basis, term._coef) for term in terms]
    _require(np.shape(saved["intercept"]) == (() if classes is None else classes.shape), "a class")
    correlations, n_random = saved.get("correlations"), sum(term._basis.random for term in terms)
    is_joint = any(written.joint for written in recipe.terms)
    _require(getattr(correlations, "shape", ()) == (n_random, n_random) * is_joint, "a correlation")
    return Record(
        recipe=recipe,
        model=Model.of(saved["intercept"], saved["params"], functions),
        terms=terms,
        unpenalized=saved["unpenalized"],
        lam=saved["lam"],
        objective=saved["objective"],
        gap=saved["gap"],
        bounded=not saved.get("gap_is_estimate"),
        converged=saved["converged"],
        deviance=saved["deviance"],
        null_deviance=saved["null_deviance"],
        edf=saved["edf"],
        nobs=saved["nobs"],
        dropped=saved["dropped"],
        groups=saved["groups"],
        observations=saved["observations"],
        separation=saved["separation"],
        settings=Settings(
            penalty=saved["penalty"],
            solver=saved["solver"],
            sketch=saved["sketch"],
            weight_kind=saved["weight_kind"],
            l1_ratio=1.0 if saved.get("l1_ratio") is None else saved["l1_ratio"],
        ),
        path=ScalarPath(
            lams=path["lams"],
            scalars=path["scalars"],
            coefs=path["coefs"],
            deviations=path["deviations"],
            by_class=path.get("by_class"),
        ),
        validation=saved["validation"] and _validation(saved["validation"]),
        correlations=correlations,
        mean_weight=saved.get("mean_weight") or 1.0,
        marginal_df=saved.get("marginal_df"),
        loglik=saved.get("loglik"),
        means=Means(**saved["means"]) if saved.get("means") else None,
        ranges=_ranges(saved.get("ranges"), terms),
        novelty_source=_novelty(saved.get("novelty"), recipe.components),
        selectivities=list(map(_selectivity, terms, saved["components"])),
    )


def _selectivity(term: FittedTerm, saved: Saved) -> Array | None:
    values, shape = saved.get("selectivity"), (len(np.atleast_2d(term._coef)), term._term.width)
    _require(values is None or values.shape == shape, f"the selectivity of {term.name}")
    return values


def _ranges(saved: Saved | None, fitted: list[FittedTerm]) -> Ranges | None:
    if saved is None:
        return None
    terms = [Range(**entry) for entry in saved["terms"]]
    widths = [term._term.width for term in fitted]
    _require([len(entry.low) for entry in terms] == widths, "a term's range")
    ranges = Ranges(terms, saved["scalars"], Range(**saved["of_scalars"]))
    return ranges.with_spans((term._term, term._basis) for term in fitted)


def _novelty(saved: Saved | None, components: list[Component]) -> Novelty | None:
    if saved is None:
        return None
    curves = [Components(**entry) for entry in saved["curves"]]
    widths = [at.stop - at.start for _, _, at in curve_places(components)]
    _require([len(entry.mean) for entry in curves] == widths, "a curve's principal components")
    return Novelty(curves, saved["limits"])


def _component(component: Component, saved: Saved) -> FittedTerm:
    term, coef = component.term, saved["coef"]
    coef = coef if (absorbed := saved["basis"].get("absorbed")) is None else absorbed
    _require(saved["basis"]["kind"] == term.kind, f"the kind of {component.name}")
    basis = earlier_forms.migrate_basis(term.basis_class.load(_without_kind(saved["basis"])), saved)
    _require(len(basis) == coef.shape[-1], f"the size of {component.name}")
    with np.errstate(all="ignore"):
        shape = basis.evaluate(np.zeros((1, term.width))).shape
    _require(shape == (coef.shape[-1], 1), f"the basis of {component.name}")
    return FittedTerm(
        name=component.name,
        mu=saved["mu"],
        criterion=saved["criterion"],
        edf=saved["edf"],
        _term=term,
        _basis=basis,
        _coef=coef,
        sd=saved.get("sd"),
        _support=saved.get("support"),
    )


def load_recipe(saved: Saved) -> Recipe:
    family, classes = FAMILIES[saved["family"]], saved["classes"]
    learned, strata = saved.get("learned") or {"kind": family.name}, saved.get("strata")
    check(_without_kind(learned), family.distribution.saved, "what the family learned", {})
    family = family.having(family.distribution.with_classes(classes).load(_without_kind(learned)))
    recipe = Recipe(
        formula=saved["formula"],
        response=Response(
            saved["response"],
            family,
            _encoding(saved["response_encoding"]),
            classes,
            strata and Strata(**strata),
        ),
        intercept=saved["has_intercept"],
        terms=list(map(_term, saved["terms"])),
        scalars=_scalars(saved),
        offsets=list(filter(None, map(_encoding, saved["offsets"]))),
        offset_option=saved["offset_column"] or saved["offset_array"],
        missing=saved["missing"],
        fills=_fills(saved.get("fills")),
    )
    blocks = len(recipe.fillable_names) * (recipe.missing == "mean")
    _require(blocks == len(recipe.fills.means if recipe.fills else ()), "a mean for gaps")
    return recipe


def _fills(saved: Saved | None) -> Fills | None:
    if saved is None:
        return None
    means = [
        dict(zip(entry["names"], entry["values"].tolist(), strict=True)) for entry in saved["means"]
    ]
    return Fills(means, saved["count"])


def _term(saved: Saved) -> WrittenTerm:
    term = TERMS[saved["term"]["kind"]].load(_without_kind(saved["term"]))
    by, origin = _encoding(saved["by"]), saved.get("by_origin") or 0.0
    _require(by or not origin, "a multiplier's origin")
    return WrittenTerm(term, by, joint=saved.get("joint"), by_origin=origin)


def _scalars(saved: Saved) -> Scalars:
    plain, order = saved["plain_scalars"], saved["scalar_order"]
    encoding = _encoding(saved["scalar_encoding"])
    count = len(plain) + len(encoding.names if encoding else ())
    _require(np.array_equal(np.sort(order), np.arange(count)), "the order of the scalars")
    return Scalars(plain, encoding, written=[], order=order, groups=dict(saved.get("groups") or ()))


def _encoding(saved: Saved | None) -> Encoding | None:
    if saved is None:
        return None
    return Encoding(
        text=saved["text"],
        variables=saved["variables"],
        kinds=saved["kinds"],
        names=saved["names"],
        terms=saved["terms"],
        row_wise=saved["row_wise"],
        context=dict(saved["constants"]),
        modules=dict(saved["modules"]),
        transforms=dict(saved["transforms"]),
        levels=dict(saved["levels"]),
    )


def _validation(saved: Saved) -> Validation:
    row, column = saved["chosen_row"], saved["chosen_column"]
    _require(row < len(saved["mus"]) and column < len(saved["lams"]), "the search's choice")
    return Validation(
        mus=saved["mus"],
        lams=saved["lams"],
        errors=saved["errors"],
        standard_errors=saved["standard_errors"],
        unconverged=saved["unconverged"],
        chosen=(row, column),
        difference_errors=saved.get("difference_errors"),
    )


def load_uncertainty(saved: Saved | None, record: Record) -> SettledUncertainty:
    if saved is None:
        return Withheld()
    statistics, terms, scale = map(saved.get, ("statistics", "term_tests", "noise_scale"))
    statistics = np.full((len(record.terms), 2), np.nan) if statistics is None else statistics
    _require(terms is None or len(terms) == len(record.joint_terms), "a term's test")
    _require(not scale or len(scale["knots"]), "the noise's scale")
    obstacles = saved.get("obstacles") or [None] * len(record.terms)
    groups = np.zeros((0, 2)) if saved.get("group_tests") is None else saved["group_tests"]
    _require(len(groups) == len(record.scalar_groups), "a group's test")
    return SettledUncertainty(
        table=np.stack([saved["debiased"].T, saved["errors"].T], axis=1),
        residual_df=saved["freedom"],
        tests=list(map(Test, saved["pvalues"], obstacles, *statistics.T)),
        firth=saved["firth"],
        group_table=groups,
        term_table=terms,
        noise_scale=NoiseScale(**scale) if scale else None,
        adjusted=_posterior(saved["adjusted"], record),
        selected=_posterior(saved["selected"], record),
    )


def _ranef_posterior(saved: Saved, record: Record, n_coef: int) -> RanefPosterior:
    components, n_eta = saved["components"].tolist(), record.family.loss.n_eta
    counts = [len(record.bases[j]) * record.bases[j].random for j in components]
    head, links = load_sparse(saved["head"]), load_sparse(saved["links"])
    size = sum(counts) * n_eta
    shapes = saved["loadings"].shape, links.shape, head.shape[1]
    _require(
        all(counts) and shapes == ((n_coef + n_eta, size), (len(saved["tail"]), size), size),
        "a random effect",
    )
    factor = RanefCholesky(head, links, saved["tail"], saved["extra"])
    return RanefPosterior(
        components,
        counts,
        saved["effects"],
        factor,
        saved["loadings"],
        saved["covariance"],
        saved["centre"],
    )


def _posterior(saved: Saved, record: Record) -> Posterior:
    family, n_coef, random = record.family, len(saved["coef"]), saved.get("random")
    if saved.get("levels"):
        random = earlier_forms.migrate_ranef(saved["levels"], saved["prior_variances"])
    ranef, n_eta = random and _ranef_posterior(random, record, n_coef), family.loss.n_eta
    n_features = sum(map(len, record.bases)) - sum(ranef.counts if ranef else ())
    _require(n_coef == (n_features + len(saved["scalars"])) * n_eta, "a covariance")
    intercepts = saved.get("intercepts")
    shape = intercepts and intercepts["covariance"].shape
    _require(shape == ((n_eta, n_coef + n_eta) if family.axes else None), "an intercept")
    omitted, null_space = saved["omitted"], saved.get("undetermined")
    _require(
        not null_space or null_space["width"] == len(record.unpenalized), "the scalars' null space"
    )
    return Posterior(
        scalars=saved["scalars"],
        coef=saved["coef"],
        covariance=Covariance(saved["covariance"]),
        centre=saved["centre"],
        level=saved["level"],
        level_variance=saved["level_variance"],
        prior_variances=saved["prior_variances"],
        dispersion=saved["dispersion"],
        residual_df=saved["freedom"],
        omitted=omitted and OmittedEffects(omitted["means"], omitted["variances"]),
        ranef=ranef,
        intercepts=intercepts and Intercepts(**intercepts),
        thresholds=Thresholds(**saved["thresholds"]) if saved.get("thresholds") else None,
        level_covariances=saved.get("level_covariances"),
        intercept_is_aliased=bool(saved.get("intercept_is_aliased")),
        undetermined=load_sparse(null_space) if null_space else None,
        mixtures=_mixtures(saved.get("evidence"), record),
    )


def _mixtures(saved: list[Saved | None] | None, record: Record) -> Mixtures | None:
    if saved is None:
        return None
    for entry, basis in zip(saved, record.bases, strict=True):
        shape = len(basis), record.family.loss.n_eta
        _require(entry is None or entry["scores"].shape == shape, "a term's evidence")
    return Mixtures([Evidence(**entry) if entry else None for entry in saved])
