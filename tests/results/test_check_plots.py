"""What the plots of checks, scores and survival show."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from responses import RESPONSES, frame

import pflm_numba as pflm

ROWS = frame().rename(index="row {}".format)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def labels(ax):
    return [text.get_text() for text in ax.texts]


def test_an_outlier_is_labelled_in_both_plots():
    fit = pflm.fit(
        "skewed ~ fn(X) + z1", ROWS.assign(skewed=ROWS.skewed.mask(ROWS.index == "row 9", -20))
    )
    qq, influence = fit.plot.qq(), fit.plot.influence()
    assert "row 9" in labels(qq)
    assert "row 9" in labels(influence)
    assert_allclose(qq.collections[-1].get_offsets()[:, 1], np.sort(fit.residuals("quantile")))
    assert_allclose(influence.collections[0].get_offsets(), fit.influence().iloc[:, :2])


@pytest.mark.parametrize(("left", "family"), [("skewed", "gaussian"), *RESPONSES.values()])
def test_new_rows_are_drawn_with_their_scores(left, family):
    fit, new = pflm.fit(f"{left} ~ z1 + z2", ROWS, family=family), frame(100, seed=1)
    ax = fit.plot.predicted(new)
    assert f"{fit.score(new).iloc[0]:.3g}" in labels(ax)[0]
    if family in ("gaussian", "gamma", "negbin", "quantile"):
        assert_allclose(
            ax.collections[0].get_offsets(), np.c_[new[left], fit.predict(new)], atol=1e-9
        )


def test_survival_is_drawn_from_one_until_its_stratums_follow_up_ends():
    rows = ROWS[(ROWS.sex == "f") | (ROWS.time < 20)]
    fit, new = pflm.fit("Surv(time, event) ~ z1 + strata(sex)", rows), rows.groupby("sex").head(1)
    ax, ends = fit.plot.survival(new), rows.groupby("sex").time.max()
    for line, (_, row) in zip(ax.lines, new.iterrows(), strict=True):
        times, survival = line.get_data()
        assert (times[0], times[-1], survival[0]) == (0, ends[row.sex], 1)
        assert_allclose(survival[1:], fit.predict_survival(row, times[1:]).iloc[0])
    assert len(ax.collections) == 2
    assert not fit.plot.survival(new, level=None).collections
    with pytest.raises(pflm.InputError, match="up to 10 rows"):
        fit.plot.survival(rows)


def test_the_largest_of_many_markers_are_labelled():
    markers = np.random.default_rng(0).normal(size=(200, 300))
    ax = pflm.fit("y ~ ridge(m)", {"m": markers, "y": markers[:, 123]}).plot.effect()
    assert "123" in labels(ax)
    assert len(ax.collections[0].get_segments()) == 5
