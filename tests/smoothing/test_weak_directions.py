"""A narrow absorption band under a baseline that is ten thousand times as large."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pflm_numba as pflm

N, POINTS = 300, np.linspace(0, 1, 90)


def spectra(rng, baseline_rank=20):
    amount, orders = rng.normal(size=2 * N), np.arange(baseline_rank)
    drift = rng.normal(size=(2 * N, baseline_rank)) * 200 / (1 + orders) ** 2
    band = np.exp(-(((POINTS - 0.4) / 0.015) ** 2)) / 50
    noise = rng.normal(0, 0.001, (2 * N, len(POINTS)))
    return drift @ np.cos(np.pi * np.outer(orders, POINTS)) + np.outer(amount, band) + noise, amount


def responses(rng, effect):
    latent = effect + rng.logistic(size=len(effect))
    return {
        "gaussian": latent,
        "quantile": latent,
        "binomial": 1 * (latent > 0),
        "ordinal": np.digitize(latent, [-2, 0, 2]),
        "multinomial": np.digitize(latent, [-2, 2]),
        "negbin": rng.negative_binomial(8, 8 / (8 + np.exp(1.5 + effect / 4))),
        "cox": rng.exponential(np.exp(-effect / 2)),
    }


def table(size=3.0, **options):
    rng = np.random.default_rng(3)
    X, amount = spectra(rng, **options)
    z, batch = rng.normal(size=2 * N), np.arange(2 * N) % 30
    rest = {"z": z, "batch": batch, "amount": amount, "event": 1}
    effect = size * amount + z / 2 + rng.normal(0, 0.5, 30)[batch]
    rest |= responses(rng, effect)
    return pd.concat([pd.DataFrame(X).add_prefix("X_"), pd.DataFrame(rest)], axis=1)


ROWS = table()


def fitted(family, right="fn(X)", rows=ROWS, **options):
    left = "Surv(cox, event)" if family == "cox" else family
    return pflm.fit(f"{left} ~ {right}", rows[:N], family=family, **options)


def agreement(fit, rows=ROWS):
    """The correlation of new rows' linear predictor with their true amount."""
    eta = fit.predict(rows[N:].assign(z=0.0), scale="link", random=False)
    return np.corrcoef(np.reshape(eta, (N, -1))[:, -1], rows.amount[N:])[0, 1]


@pytest.mark.parametrize("family", responses(np.random.default_rng(0), np.zeros(1)))
def test_every_family_finds_the_band(family):
    fit = fitted(family)
    assert agreement(fit) > 0.85 and fit.curve_pvalues.item() < 1e-6


@pytest.mark.parametrize(
    ("family", "right", "options"),
    [
        ("binomial", "fn(X) + s(z)", {}),
        ("ordinal", "fn(X) + z + (1 | batch)", {}),
        ("binomial", "fn(X) + z", {"groups": "batch"}),
        ("binomial", "ridge(X_0 + ... + X_89)", {}),
    ],
)
def test_it_is_found_beside_other_terms(family, right, options):
    assert agreement(fitted(family, right, **options)) > 0.85


def test_it_is_found_in_a_varying_slope():
    rows = table(baseline_rank=3)
    assert agreement(fitted("binomial", "fn(X) * s(z)", rows), rows) > 0.85


def test_it_is_found_on_dask():
    fit = pflm.fit("binomial ~ fn(X)", dd.from_pandas(ROWS[:N], 2), family="binomial")
    assert agreement(fit) > 0.85


def test_reml_takes_the_deeper_minimum_when_it_is_asked_for():
    rows = table(size=8.0)
    fit = fitted("ordinal", rows=rows, criterion="reml")
    assert agreement(fit, rows) > 0.9 and fit.terms["X"].criterion == "reml"


def test_intervals_follow_a_signal_that_the_likelihood_rejects():
    rows = table(size=1.3)
    assert agreement(fitted("gaussian", rows=rows, criterion="reml"), rows) < 0.2
    fit = fitted("gaussian", rows=rows)
    new = fit.predict_interval(rows[N:], kind="mean")
    # Bands that took in the null model would be wider than the predictions' own spread.
    assert agreement(fit, rows) > 0.7 and (new.upper - new.lower).mean() < 2.5 * new.upper.std()


def test_the_test_of_a_curve_looks_under_a_rich_baseline():
    assert fitted("gaussian", rows=table(baseline_rank=40)).curve_pvalues.item() < 1e-6


@pytest.mark.parametrize("family", ["gaussian", "binomial", "ordinal", "cox"])
def test_the_baseline_alone_is_not_fitted(family):
    assert fitted(family, rows=table(size=0.0)).terms["X"].edf < 5


def test_overdispersed_counts_are_not_taken_for_a_signal():
    """Their working weights at the start follow the noise, and would promise a perfect fit."""
    for seed in range(20, 32):
        rng = np.random.default_rng(seed)
        data = {"z": rng.uniform(size=100), "y": rng.negative_binomial(2, 2 / 3, 100)}
        assert pflm.fit("y ~ s(z)", data, family="negbin").edf < 10


def test_a_term_for_one_level_does_not_interpolate_that_level():
    """Its rows' leverages then round to 1, and their left-out residuals to nothing."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, level = rng.normal(size=(150, 70)), np.arange(150) % 3 == 0
        data = {"X": X, "g": np.where(level, "a", "b"), "y": rng.normal(size=150) * (1 + 2 * level)}
        assert pflm.fit("y ~ gp(X):g", data).cv_error < 10
