"""The default points of an effect resolve the fitted function."""

import numpy as np
from matplotlib.figure import Figure

import pflm_numba as pflm

RNG = np.random.default_rng(0)


def test_a_rough_smooth_is_shown_whole():
    z = RNG.random(2000)
    fit = pflm.fit("y ~ s(z)", {"z": z, "y": np.sin(120 * z) + RNG.normal(0, 0.2, 2000)})
    effect, ax = fit.effect("s(z)"), Figure().subplots()
    assert fit.edf > 100
    drawn = fit.intercept + np.interp(z, effect.index, effect.estimate)
    assert np.abs(drawn - fit.fitted).max() < 1e-8
    assert np.array_equal(fit.terms["s(z)"].grid, effect.index)
    fit.plot.effect("s(z)", ax=ax)
    assert max(len(line.get_xdata()) for line in ax.lines) == len(effect)


def test_a_rough_surface_is_shown_at_all_its_knots():
    a, b = RNG.random((2, 600))
    rows = {"a": a, "b": b, "y": np.sin(30 * a) * np.cos(4 * b) + RNG.normal(0, 0.1, 600)}
    fit = pflm.fit("y ~ s(a, b)", rows)
    assert fit.effect("s(a, b)").index.levshape == (81, 81)
    assert fit.effect("s(a, b)", {"b": [0.5]}).index.levshape == (81, 1)
    fit.plot.effect(ax=Figure().subplots())
