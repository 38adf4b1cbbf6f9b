"""The short forms of the compiler pipeline, against the same functions run by Python."""

import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pflm_numba.compiled.jit import OPTIONS, USES_INTERNALS, subroutine
from pflm_numba.compiled.primitives import by_reference, diagonalise

pytestmark = pytest.mark.skipif(not USES_INTERNALS, reason="Numba's own pipeline is in use")


def compiled(function, **options):
    from pflm_numba.compiled.internal.pipeline import Pipeline

    return numba.njit(pipeline_class=Pipeline, **OPTIONS, **options)(function)


def views(a, i, start, stop):
    return a[i], a[i, i], a[i, i, start:stop], a[i, start:], a[:stop], a[i, i, i], len(a[start:])


@pytest.mark.parametrize("dtype", [np.float64, np.int64, np.uint32, np.bool_])
def test_indices_and_slices(dtype):
    a, function = (np.arange(60).reshape(3, 4, 5) % 7).astype(dtype), compiled(views)
    for array in (a, a.T):
        for start, stop in np.ndindex(7, 7):
            pairs = zip(function(array, 2, start, stop), views(array, 2, start, stop), strict=True)
            for got, want in pairs:
                assert_array_equal(got, want)
                assert np.shape(got) == np.shape(want)


def visits(start, stop, step):
    out = np.zeros((2, 20), np.int64)
    for i in range(start, stop, step):
        out[0, i + 9] += 1
    for i in range(stop):
        out[1, i] = min(i, 2) + max(i, 1.5)
    return out


def test_ranges_and_allocation():
    function = compiled(visits)
    for start, stop in np.ndindex(11, 11):
        for step in (-3, -1, 1, 2):
            arguments = start - 5, stop - 5, step
            assert_array_equal(function(*arguments), visits(*arguments))


def test_min_and_max_treat_nan_as_python_does():
    def extremes(a, b):
        return min(a, b), max(a, b)

    function = compiled(extremes)
    for pair in ((1.0, np.nan), (np.nan, 1.0), (np.inf, -np.inf)):
        assert_array_equal(function(*pair), extremes(*pair))


@pytest.mark.parametrize("index", [-1, 3])
def test_bounds_checks_catch_negative_indices_too(index):
    with pytest.raises(IndexError):
        compiled(lambda a, i: a[i], boundscheck=True)(np.ones(3), index)


class Inner(NamedTuple):
    values: np.ndarray


class Outer(NamedTuple):
    scale: float
    inner: Inner
    other: Inner


@subroutine
def rescale(outer):
    for i in range(len(outer.inner.values)):
        outer.inner.values[i] = outer.scale * outer.other.values[i]


def test_records_keep_their_arrays_alive_and_then_release_them():
    def through_records(values):
        outer = by_reference(Outer(2.0, Inner(np.zeros(len(values))), by_reference(Inner(values))))
        rescale(outer)
        return outer.inner.values

    values, function = np.arange(5.0), compiled(through_records)
    references = sys.getrefcount(values)
    assert_array_equal(function(values), 2 * values)
    assert sys.getrefcount(values) == references


def test_eigenvectors():
    matrix = np.cov(np.random.default_rng(0).normal(size=(4, 9)))
    vectors, values = matrix.copy(), np.empty(4)
    compiled(lambda a, w: diagonalise(a, w))(vectors, values)
    np.testing.assert_allclose(vectors.T * values @ vectors, matrix, atol=1e-14)


def compiles(code):
    """The names of the library's loops that a script compiles or loads."""
    end = "\nprint(*(each.__name__ for each in pflm.compiled.jit.LOOPS if each.signatures))"
    script = "import numpy as np, pflm_numba as pflm\n" + code + end
    return set(
        subprocess.check_output([sys.executable, "-c", script], text=True).split("\n")[-2].split()
    )


@pytest.mark.slow
def test_a_model_without_a_lasso_compiles_no_solver():
    used = compiles("""
data = pflm.datasets.simulate(300)[0].assign(g=np.arange(300) % 20)
for response, family in (("y", "gaussian"), ("I(y > 0)", "binomial")):
    for right in ("fn(X) + s(z1) + z2", "fn(X) + z2 + (1 | g)"):
        str(pflm.fit(f"{response} ~ {right}", data, family=family, lam=0).summary())""")
    assert "integrate_exponential" in used
    assert not used & {"least_squares_paths", "newton_paths", "solve_matrix_free"}


@pytest.mark.slow
def test_precompiling_reaches_every_loop_and_loss():
    from pflm_numba.compiled.jit import LOOPS
    from pflm_numba.families import FAMILIES
    from pflm_numba.precompile import _MODELS

    used = compiles("from pflm_numba.precompile import precompile\nassert precompile() == 0")
    assert used == {each.__name__ for each in LOOPS}
    families = {options.get("family") for _, options in _MODELS}
    assert {name for name, each in FAMILIES.items() if each.loss.is_compiled} - families == {
        "gaussian"
    }
