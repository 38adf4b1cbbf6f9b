"""Scatter plots of many rows draw a sample that keeps the outliers."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import pflm_numba as pflm


def drawn(fit, plot):
    return getattr(fit.plot, plot)(ax=Figure().subplots()).collections[0].get_offsets().data


@pytest.mark.parametrize("plot", ["residuals", "predicted"])
def test_extreme_and_isolated_rows_are_drawn(plot):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, 30_000)
    noise = x / 20 * rng.normal(size=30_000)
    odd = [7, 1001, 20_003, 29_999]
    x[odd], noise[odd] = [50, 50, 180, 1], [40, 40.01, 0, 8]  # The last is large only for its x.
    fit = pflm.fit("y ~ x", {"x": x, "y": x + noise}, lam=0)
    points = drawn(fit, plot)
    values = points[:, 1] if plot == "residuals" else points[:, 0]
    wanted = fit.resid.to_numpy() if plot == "residuals" else x + noise
    assert len(points) == 5000
    assert all(np.isclose(values, wanted[row], rtol=1e-12).any() for row in odd)


def test_rows_in_a_repeating_order_are_all_represented():
    level = np.arange(20_000) % 4
    y = level + np.random.default_rng(0).normal(size=20_000)
    points = drawn(pflm.fit("y ~ C(level)", {"level": level, "y": y}, lam=0), "residuals")
    assert np.bincount(points[:, 0].round().astype(int)) == pytest.approx([1250] * 4, rel=0.15)
