import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from oracle import FIXED, FORMULA, make

import pflm_numba as pflm


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_summary_reports_the_fit(data):
    fit = pflm.fit(FORMULA, data)
    summary = fit.summary()
    for part in (FORMULA, "60 used, 0 dropped", "RMSE", "converged", "loo", "batch[T.b]"):
        assert part in str(summary)
    assert summary.curves.loc["nir", "edf"] == fit.terms["nir"].edf
    assert_allclose(summary.scalars[["lower", "upper"]], fit.conf_int().loc[fit.selected])
    assert repr(fit).startswith(f"<Fit {FORMULA}: gaussian, 60 rows")


def test_html_escapes_names(data):
    fit = pflm.fit("y ~ fn(nir) + `<script>`", data.rename(columns={"age": "<script>"}))
    page = fit.summary()._repr_html_()
    assert "<script>" not in page
    assert page.count("&lt;script&gt;") == 2


def test_summary_stays_short_with_many_scalars():
    fit = make(n=100, p=10_000).fit()
    assert len(fit.selected) > 20
    assert len(str(fit.summary()).splitlines()) < 45
    assert len(fit.summary().scalars) == len(fit.selected)


def test_contributions_add_up(data):
    fit = pflm.fit(FORMULA + " + offset(age / 100)", data, **FIXED)
    parts = fit.contributions(data)
    assert list(parts) == ["Intercept", "fn(nir)", "age", "batch", "offset"]
    assert_allclose(parts.sum(axis=1), fit.fitted)
    slope = fit.slope()
    assert_allclose(
        parts["fn(nir)"], np.trapezoid(data.filter(like="nir") * slope.to_numpy(), slope.index)
    )


def test_results_are_copies(data):
    fit = pflm.fit(FORMULA, data)
    want = fit.predict(data)
    for result in (fit.params, fit.slope(), fit.fitted):
        result.iloc[:] = 0
    assert_allclose(fit.predict(data), want)
    assert_allclose(fit.fitted, want)


@pytest.mark.parametrize(
    ("formula", "options", "titles"),
    [
        (FORMULA, {}, ["Slope of nir", "Coefficient path", "Cross-validation", "Residuals"]),
        (FORMULA, FIXED, ["Slope of nir", "Residuals"]),
        ("y ~ fn(nir)", {"criterion": "cv"}, ["Slope of nir", "Cross-validation", "Residuals"]),
        ("y ~ age", {"lam": [1, 0.1, 0]}, ["Cross-validation", "Residuals"]),
        (
            "y ~ fn(nir) + fn(nir):age + batch",
            {"criterion": "cv"},
            [
                "Slope of nir",
                "Slope of nir:age",
                "Coefficient path",
                "Cross-validation",
                "Residuals",
            ],
        ),
    ],
)
def test_plot_draws_the_panels_that_apply(data, formula, options, titles):
    figure = pflm.fit(formula, data, **options).plot()
    figure.canvas.draw()
    last = "Fitted" if options is FIXED else "Cross-validated"
    drawn = [ax.get_title() for ax in figure.axes if ax.get_title()]
    assert drawn == [*titles, last, "Normal Q-Q", "Influence"]


def test_each_panel_takes_axes(data):
    fit, axes = pflm.fit(FORMULA, data), pyplot.subplots(4)[1]
    for panel, ax in zip(
        (fit.plot.slope, fit.plot.path, fit.plot.cv, fit.plot.residuals), axes, strict=True
    ):
        assert panel(ax=ax) is ax
    assert_allclose(axes[0].lines[-1].get_xydata(), fit.slope().reset_index())
    with pytest.raises(pflm.InputError, match="no search"):
        pflm.fit(FORMULA, data, **FIXED).plot.cv()


def test_naming_a_term(data):
    fit = pflm.fit("y ~ fn(nir):batch", data, **FIXED)
    with pytest.raises(pflm.InputError, match=r"term must be one of 'nir:batch\[a\]'"):
        fit.slope()
    with pytest.raises(pflm.InputError, match="within the domain"):
        fit.slope("nir:batch[a]", grid=[899])
    with pytest.raises(pflm.InputError, match=r"terms\[name\].mu"):
        _ = fit.mu


def test_the_summary_shows_long_names_whole(data):
    arm = data.batch.map({"a": "placebo", "b": "x" * 50 + " small", "c": "x" * 50 + " large"})
    fit = pflm.fit("y ~ C(arm, contr.treatment('placebo'))", data.assign(arm=arm), lam=0)
    for name in fit.params.index:
        assert name in str(fit.summary())
        assert name in fit.summary()._repr_html_()


def test_the_legend_keeps_names_with_a_leading_underscore(data):
    ax = pflm.fit("y ~ _age", data.assign(_age=data.age)).plot.path()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_age"]
