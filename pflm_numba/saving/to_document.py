"""Converting a fit's objects to the document that `schema` describes."""

import numpy as np

from ..common.arrays import Array
from ..common.fields import Saved
from ..fitting.fitted_terms import FittedTerm
from ..fitting.record import Record
from ..frames.encoding import Encoding
from ..inference.posterior import Posterior
from ..inference.uncertainty import SettledUncertainty, Withheld
from ..lasso.search import Validation
from ..recipe.recipe import Recipe
from .matrices import save_sparse


def save_record(record: Record) -> Saved:
    path, settings = record.path, record.settings
    return {
        "intercept": record.model.intercept,
        "params": record.model.params,
        "components": [
            _component(term, record.selectivity(j)) for j, term in enumerate(record.terms)
        ],
        "recipe": _recipe(record.recipe),
        "unpenalized": record.unpenalized,
        "lam": record.lam,
        "objective": record.objective,
        "gap": record.gap,
        "converged": record.converged,
        "deviance": record.deviance,
        "null_deviance": record.null_deviance,
        "edf": record.edf,
        "nobs": record.nobs,
        "dropped": record.dropped,
        "groups": record.groups,
        "observations": record.observations,
        "separation": record.separation,
        "penalty": settings.penalty,
        "l1_ratio": settings.l1_ratio,
        "solver": settings.solver,
        "sketch": settings.sketch,
        "weight_kind": settings.weight_kind,
        "path": {
            "lams": path.lams,
            "scalars": path.scalars,
            "coefs": path.coefs,
            "deviations": path.deviations,
        }
        | _without_none({"by_class": path.by_class}),
        "validation": record.validation and _validation(record.validation),
    } | _optional_fields(record)


def _optional_fields(record: Record) -> Saved:
    ranges, novelty = record.ranges, record.novelty
    extras = {
        "gap_is_estimate": None if record.bounded else True,
        "correlations": record.correlations,
        "mean_weight": None if record.mean_weight == 1 else record.mean_weight,
        "marginal_df": record.marginal_df,
        "loglik": record.loglik,
        "means": record.means and record.means._asdict(),
        "ranges": ranges
        and {
            "terms": [entry._asdict() for entry in ranges.terms],
            "scalars": ranges.scalars,
            "of_scalars": ranges.of_scalars._asdict(),
        },
        "novelty": novelty
        and {"curves": [entry._asdict() for entry in novelty.curves], "limits": novelty.limits},
    }
    return _without_none(extras)


def _without_none(extras: Saved) -> Saved:
    return {name: value for name, value in extras.items() if value is not None}


def _component(term: FittedTerm, selectivity: Array | None) -> Saved:
    return {
        "mu": term.mu,
        "criterion": term.criterion,
        "edf": term.edf,
        "coef": term._coef,
        "basis": {"kind": term._term.kind} | term._basis.save(),
    } | _without_none({"sd": term.sd, "support": term._support, "selectivity": selectivity})


def _recipe(recipe: Recipe) -> Saved:
    response, scalars, offset = recipe.response, recipe.scalars, recipe.offset_option
    terms = [
        {"term": {"kind": written.term.kind} | written.term.save(), "by": _encoding(written.by)}
        | ({"joint": written.joint} if written.joint else {})
        | ({"by_origin": written.by_origin} if written.by_origin else {})
        for written in recipe.terms
    ]
    extras: Saved = {}
    if learned := {
        name: getattr(response.family.distribution, name)
        for name in response.family.distribution.saved
    }:
        extras["learned"] = {"kind": response.family.name} | learned
    if strata := response.strata:
        extras["strata"] = {"columns": strata.columns, "labels": strata.labels}
    if scalars.groups:
        extras["groups"] = list(scalars.groups.items())
    if fills := recipe.fills:
        means = [
            {"names": list(entry), "values": np.array(list(entry.values()))}
            for entry in fills.means
        ]
        extras["fills"] = {"means": means, "count": fills.count}
    return extras | {
        "formula": recipe.formula,
        "family": response.family.name,
        "response": response.name,
        "response_encoding": _encoding(response.encoding),
        "classes": response.classes,
        "has_intercept": recipe.intercept,
        "terms": terms,
        "plain_scalars": scalars.plain,
        "scalar_encoding": _encoding(scalars.encoding),
        "scalar_order": scalars.order,
        "offsets": list(map(_encoding, recipe.offsets)),
        "offset_column": offset if isinstance(offset, str) else None,
        "offset_array": offset is True,
        "missing": recipe.missing,
    }


def _encoding(encoding: Encoding | None) -> Saved | None:
    if encoding is None:
        return None
    return {
        "text": encoding.text,
        "variables": encoding.variables,
        "kinds": encoding.kinds,
        "names": encoding.names,
        "terms": encoding.terms,
        "row_wise": encoding.row_wise,
        "constants": list(encoding.context.items()),
        "modules": list(encoding.modules.items()),
        "transforms": list(encoding.transforms.items()),
        "levels": list(encoding.levels.items()),
    }


def _validation(validation: Validation) -> Saved:
    row, column = validation.chosen
    return {
        "mus": validation.mus,
        "lams": validation.lams,
        "errors": validation.errors,
        "standard_errors": validation.standard_errors,
        "unconverged": validation.unconverged,
        "chosen_row": row,
        "chosen_column": column,
    } | _without_none({"difference_errors": validation.difference_errors})


def save_uncertainty(uncertainty: SettledUncertainty) -> Saved | None:
    if isinstance(uncertainty, Withheld):
        return None
    debiased, errors = uncertainty.table.T.swapaxes(0, -2)
    return {
        "debiased": debiased,
        "errors": errors,
        "freedom": uncertainty.residual_df,
        "pvalues": [test.pvalue for test in uncertainty.tests],
        "obstacles": [test.obstacle for test in uncertainty.tests],
        "firth": uncertainty.firth,
        "group_tests": uncertainty.group_table,
        "statistics": np.reshape(
            [(test.df, test.chi_square) for test in uncertainty.tests], (-1, 2)
        ),
        "term_tests": uncertainty.term_table,
        "noise_scale": uncertainty.noise_scale and uncertainty.noise_scale._asdict(),
        "adjusted": _posterior(uncertainty.adjusted),
        "selected": _posterior(uncertainty.selected),
    }


def _posterior(posterior: Posterior) -> Saved:
    omitted, ranef = posterior.omitted, posterior.ranef
    saved: Saved = {
        "scalars": posterior.scalars,
        "coef": posterior.coef,
        "covariance": posterior.covariance.dense(),
        "centre": posterior.centre,
        "level": posterior.level,
        "level_variance": posterior.level_variance,
        "prior_variances": posterior.prior_variances,
        "dispersion": posterior.dispersion,
        "freedom": posterior.residual_df,
        "omitted": omitted and {"means": omitted.means, "variances": omitted.variances},
    }
    if posterior.level_covariances is not None:
        saved["level_covariances"] = posterior.level_covariances
    if posterior.intercept_is_aliased:
        saved["intercept_is_aliased"] = True
    if posterior.undetermined is not None:
        saved["undetermined"] = save_sparse(posterior.undetermined)
    if posterior.mixtures:
        saved["evidence"] = [entry and entry._asdict() for entry in posterior.mixtures.evidence]
    if posterior.thresholds:
        saved["thresholds"] = posterior.thresholds._asdict()
    if posterior.intercepts:
        saved["intercepts"] = posterior.intercepts._asdict()
    if ranef:
        saved["random"] = {
            "components": np.array(ranef.components),
            "effects": ranef.effects,
            "head": save_sparse(ranef.factor.head),
            "links": save_sparse(ranef.factor.links),
            "tail": ranef.factor.tail,
            "extra": ranef.factor.extra,
            "loadings": ranef.loadings,
            "covariance": ranef.covariance,
            "centre": ranef.centre,
        }
    return saved
