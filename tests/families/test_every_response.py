"""What holds for survival, classes, trials and dispersed responses, with every kind of term."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from responses import RESPONSES, frame

import pflm_numba as pflm

ROWS, NEW = frame(200, 70), frame(400, 70, seed=1)
MODELS = [
    ("fn(X) + z1 + ... + z70", {}),
    ("fn(X):sex + s(z1) + ridge(z2 + ... + z9) + (1 | clinic)", {}),
    ("gp(X) + z1 + z2", {"groups": ROWS.index // 4, "sketch": "subsample", "sketch_size": 30}),
    ("fn(X) + z1 + z2 + z3", {"penalty": "relaxed", "lam": [0.1, 0.01]}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("terms", "options"), MODELS)
@pytest.mark.parametrize("response", RESPONSES)
def test_it_tunes_itself_finds_the_signal_and_is_saved(response, terms, options, tmp_path):
    left, family = RESPONSES[response]
    fit = pflm.fit(f"{left} ~ {terms}", ROWS, family=family, **options)
    truth = NEW.filter(like="X_") @ np.sin(np.linspace(0, 5, 12)) / 3 + 0.7 * NEW.z1 - 0.5 * NEW.z2
    scores = fit.predict(NEW, scale="link")
    scores = scores["oat"] - scores["rye"] if family == "multinomial" else scores
    assert fit.converged and scores.corr(truth) > 0.8
    assert "groups" in options or fit.curve_pvalues.iloc[0] < 0.05
    assert_allclose(fit.predict(ROWS), fit.fitted, rtol=1e-6)
    fit.save(tmp_path / "fit")
    for copy in (pflm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        assert_allclose(*(each.predict_interval(NEW[:5], kind="mean") for each in (copy, fit)))
        if family == "cox":
            assert_allclose(copy.predict_survival(NEW[:5]), fit.predict_survival(NEW[:5]))
    assert all(ax.has_data() for ax in fit.plot().axes)
    pyplot.close("all")
