"""The elastic net, penalty factors and groups, against the conditions of their optimum."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from responses import frame
from sklearn.linear_model import ElasticNet

import pflm_numba as pflm

ROWS = frame(200, 8).assign(
    y=lambda rows: rows.skewed, sick=lambda rows: rows.grade > 1, site=lambda rows: rows.clinic % 4
)
ROWS["z5"] += ROWS.z4 + ROWS.z1
GROUPED = "z1 + z2 + group(z3 + z4 + z5) + group(C(site)) + group(z6 + z7)"
# With canonical links, `resid` is minus the gradient of half the deviance.
CANONICAL = {
    "gaussian": "y",
    "binomial": "sick",
    "poisson": "count",
    "multinomial": "kind",
    "cox": "Surv(time, event)",
}


def design(fit, data):
    dummies = {f"C(site)[T.{k}]": data.site == k for k in range(1, 4)} if "site" in data else {}
    return data.assign(**dummies)[fit.params.index].astype(float)


def laplace_correction(fit, levels):
    """What the log determinant of one random intercept's Hessian adds to classes' residuals."""
    p = fit.fitted.to_numpy().reshape(len(levels), -1)
    eye, members = np.eye(p.shape[1]), np.equal.outer(levels, levels)
    hessians = p[:, :, None] * (eye - p[:, None])
    covariances = np.linalg.inv(np.tensordot(members, hessians, 1) + len(p) * fit.mu**2 * eye)
    inner = covariances.diagonal(axis1=1, axis2=2)[..., None] / 2 - covariances @ p[..., None]
    gradient = hessians @ inner
    return (hessians @ covariances @ np.tensordot(members, gradient, 1) - gradient)[..., 0]


def assert_optimal(fit, data, groups=(), factors=None, weights=None, tolerance=2e-4):
    """In each group's standardised coordinates, the gradient must balance the penalty's."""
    weights = np.ones(len(data)) if weights is None else weights.to_numpy(float)
    weights, Z = weights / weights.sum(), design(fit, data)
    resid = fit.resid.to_numpy().reshape(len(data), -1)
    if fit.family != "gaussian" and "(1 | batch)" in fit.terms:
        resid = resid + laplace_correction(fit, data.batch.to_numpy())
    groups = [list(Z.filter(regex=pattern)) for pattern in groups]
    groups += [[name] for name in Z if not any(name in each for each in groups)]
    for names in groups:
        columns = Z[names].to_numpy() - weights @ Z[names].to_numpy()
        root = np.linalg.cholesky(columns.T * weights @ columns).T
        coef = root @ fit.params.loc[names].to_numpy().reshape(len(names), -1)
        pull = np.linalg.solve(root.T, 2 * columns.T * weights @ resid)
        lam = fit.lam * (factors or {}).get(names[0], 1) * np.sqrt(len(names))
        if norm := np.linalg.norm(coef):
            assert fit.params.loc[names].to_numpy().all()
            want = lam * (fit.l1_ratio / norm + 1 - fit.l1_ratio) * coef
            assert_allclose(pull, want, atol=tolerance, err_msg=str(names))
        else:
            assert np.linalg.norm(pull) <= lam * fit.l1_ratio + tolerance


@pytest.mark.parametrize("l1_ratio", [1, 0.4, 0])
@pytest.mark.parametrize("solver", ["cd", "ista", "fista"])
@pytest.mark.parametrize("family", CANONICAL)
@pytest.mark.slow
def test_every_family_and_solver_reaches_the_optimum(family, solver, l1_ratio):
    fit = pflm.fit(
        f"{CANONICAL[family]} ~ fn(X) + {GROUPED}",
        ROWS,
        family=family,
        solver=solver,
        l1_ratio=l1_ratio,
        mu=0.1,
        lam=0.1,
        penalty_factor={"z2": 3, "group(z6+z7)": 0.5},
        weights="copies",
        weight_kind="frequency",
        tol=1e-11,
    )
    assert fit.converged
    assert_optimal(fit, ROWS, ["z[345]", "site", "z[67]"], {"z2": 3, "z6": 0.5}, ROWS.copies)


@pytest.mark.parametrize("form", ["wide", "sparse", "random effect"])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])
@pytest.mark.slow
def test_working_sets_and_products_by_rows_reach_it_too(family, grouped, form):
    data, names = frame(60, 300).drop(columns="clinic"), [f"z{j + 1}" for j in range(300)]
    data = data.assign(y=data.skewed, sick=data.grade > 1, batch=np.arange(60) % 6)
    if form == "sparse":
        data[names] = data[names].where(data[names].abs() > 0.8, 0.0)
    given = (
        data.astype(dict.fromkeys(names, pd.SparseDtype(float, 0))) if form == "sparse" else data
    )
    groups = np.reshape(names, (3, -1)).T if grouped else np.zeros((0, 3))
    right = " + ".join(f"group({' + '.join(each)})" for each in groups) or "z1 + ... + z300"
    right += " + (1 | batch)" * (form == "random effect")
    options = {"l1_ratio": 0.9 if grouped else 0.1, "lam": 0.15, "mu": 0.3, "tol": 1e-11}
    fit = pflm.fit(f"{CANONICAL[family]} ~ {right}", given, family=family, **options)
    assert 3 < len(fit.selected) < 300 and fit.edf < 60 * (1 + (family == "multinomial"))
    assert_optimal(fit, data, [f"^({'|'.join(each)})$" for each in groups])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_dask_gives_the_same_search(family):
    data, formula = ROWS.assign(fold=ROWS.index % 3), f"{CANONICAL[family]} ~ {GROUPED}"
    options = {
        "family": family,
        "l1_ratio": [0.5, 1],
        "lam": [0.1, 0.03],
        "cv": "fold",
        "tol": 1e-10,
    }
    with dask.config.set(scheduler="synchronous"):
        lazy = pflm.fit(formula, dd.from_pandas(data, 3), **options)
    fit = pflm.fit(formula, data, **options)
    assert_allclose(lazy.cv_errors, fit.cv_errors, rtol=1e-4)
    assert_allclose(lazy.params, fit.params, atol=1e-4)


@given(
    st.sampled_from([("y", "gaussian"), ("sick", "binomial"), ("cost", "gamma")]),
    st.sampled_from(["cd", "ista", "fista"]),
    st.sampled_from([0, 0.3, 1]),
    st.floats(-3, 0),
)
def test_the_gap_bounds_the_distance_from_the_optimum(response, solver, l1_ratio, log_lam):
    options = {"family": response[1], "l1_ratio": l1_ratio, "lam": 10**log_lam, "mu": 0.1}
    rough, best = (
        pflm.fit(f"{response[0]} ~ fn(X) + {GROUPED}", ROWS, **options, **own)
        for own in ({"solver": solver, "tol": 1e-2}, {"tol": 1e-12})
    )
    assert -1e-10 <= rough.objective - best.objective <= rough.gap + 1e-10


def test_the_elastic_net_is_scikit_learns_without_standardising():
    Z = ROWS.filter(regex="^z") * np.arange(1, 9)
    want = ElasticNet(alpha=0.2, l1_ratio=0.3, tol=1e-12).fit(Z, ROWS.y)
    fit = pflm.fit_arrays(ROWS.y, None, Z, lam=0.4, l1_ratio=0.3, standardize=False, tol=1e-12)
    assert_allclose(fit.params, want.coef_, atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_each_fold_standardises_its_own_groups(family):
    formula, folds = f"{CANONICAL[family]} ~ {GROUPED}", ROWS.index % 4
    options = {"family": family, "l1_ratio": 0.7, "tol": 1e-12}
    fit = pflm.fit(formula, ROWS, lam=[0.05, 0.051], cv=folds, **options)
    for fold in range(4):
        own = pflm.fit(formula, ROWS[folds != fold], lam=fit.lam, **options)
        assert_allclose(fit.cv_fitted[folds == fold], own.predict(ROWS[folds == fold]), atol=1e-5)


def test_the_reference_level_changes_nothing_even_if_a_fold_lacks_it():
    labels = np.where(ROWS.index == 7, 9, ROWS.clinic % 5)
    first, second = (
        pflm.fit(
            "y ~ z1 + group(g)",
            ROWS.assign(g=pd.Categorical(codes), y=ROWS.y + labels % 2),
            tol=1e-12,
        )
        for codes in (labels, -labels)
    )
    assert len(first.selected) == 6
    for read in ("fitted", "cv_errors", "edf"):
        assert_allclose(getattr(first, read), getattr(second, read), atol=1e-6)
    assert_allclose(*(fit.summary().scalar_groups.pvalue for fit in (first, second)), rtol=1e-6)


@pytest.mark.parametrize("right", [GROUPED, "z1 + ... + z8"])
def test_the_degrees_of_freedom_are_the_fits_divergence(right):
    def fitted(y):
        return pflm.fit(f"y ~ {right}", rows.assign(y=y), lam=0.2, l1_ratio=0.5, tol=1e-14)

    rows = ROWS[:30]
    fit, steps = fitted(rows.y), 1e-4 * np.eye(30)
    slopes = [(fitted(rows.y + step).fitted - fit.fitted) @ step / 1e-8 for step in steps]
    assert fit.edf == pytest.approx(sum(slopes), abs=0.01)
    assert fit.edf < len(fit.selected) + 1


def test_the_best_ratio_is_chosen_and_its_range_does_not_depend_on_the_unit():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(80, 60)) + rng.normal(size=(80, 1))
    y = Z @ rng.normal(0, 0.15, 60) + rng.normal(size=80)
    fit = pflm.fit_arrays(y, None, Z, l1_ratio=[1, 0.5, 0])
    errors = {each: pflm.fit_arrays(y, None, Z, l1_ratio=each).cv_error for each in (1, 0.5, 0)}
    assert fit.l1_ratio == min(errors, key=errors.get) and fit.cv_error == errors[fit.l1_ratio]
    for unit in (1e-4, 1e4):
        assert pflm.fit_arrays(unit * y, None, Z, l1_ratio=0.5).cv_error < 1.1 * unit**2 * errors[1]


@pytest.mark.parametrize("penalty", ["relaxed", "adaptive"])
def test_a_second_stage_keeps_groups_whole_and_shrinks_less(penalty):
    formula, options = "y ~ group(z1 + z2) + group(z6 + z7)", {"lam": 0.3, "tol": 1e-12}
    first, second = (
        pflm.fit(formula, ROWS, penalty=each, **options) for each in ("lasso", penalty)
    )
    free = pflm.fit("y ~ z1 + z2", ROWS, lam=0).params
    assert first.selected == second.selected == ["z1", "z2"]
    distances = [np.linalg.norm(fit.params[:2] - free) for fit in (first, second)]
    assert distances[1] < (1e-6 if penalty == "relaxed" else distances[0] / 2)


@pytest.mark.parametrize("factor", [1e-3, 1e-9])
def test_a_small_factor_is_much_like_none(factor):
    free, light = (
        pflm.fit("y ~ z1 + ... + z8", ROWS, penalty_factor={"z1": each}) for each in (0, factor)
    )
    assert light.cv_error == pytest.approx(free.cv_error, rel=0.01)


def test_a_scalar_in_large_units_does_not_end_the_unstandardised_path():
    light, large = (
        pflm.fit("y ~ z1 + ... + z8", ROWS.assign(z1=ROWS.z1 * unit), standardize=False)
        for unit in (100, 1e6)
    )
    assert large.cv_error == pytest.approx(light.cv_error, rel=0.01)


def test_a_groups_test_beside_a_curve_does_not_depend_on_the_reference_level():
    labels = np.digitize(ROWS.filter(regex="^X").mean(axis=1) + ROWS.z2 / 3, [-0.3, 0, 0.3])
    first, second = (
        pflm.fit("y ~ fn(X) + group(g)", ROWS.assign(g=pd.Categorical(codes)), mu=0.1, lam=0.02)
        .summary()
        .scalar_groups.pvalue
        for codes in (labels, (labels + 2) % 4)
    )
    assert_allclose(first, second, rtol=1e-5)
