import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import hadamard
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern

import pflm_numba as pflm
from pflm_numba.terms import kernels

KERNELS = [
    *("cosine", "sobolev1", "sobolev2", pflm.Gaussian(0.2), pflm.Periodic(0.7, 0.5)),
    *(pflm.Matern(0.05, 0.5), pflm.Matern(0.01), pflm.Matern(0.3, 2.5), np.minimum),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=kernels.describe)
@given(seed=st.integers(0, 999), points=st.integers(2, 70), even=st.booleans())
def test_fast_integration_equals_dense(kernel, seed, points, even):
    rng = np.random.default_rng(seed)
    u = np.linspace(0, 1, points) if even else np.r_[0, np.sort(rng.random(points - 2)), 1]
    curves = rng.normal(size=(3, points))
    want = np.trapezoid(curves[:, None] * oracle.gram(kernel, u), u)
    assert_allclose(
        kernels.integrate(kernel, curves, u, kernels.trapezoid_weights(u)), want, atol=1e-12
    )


@pytest.mark.parametrize("kernel", ["sobolev2", pflm.Matern(), pflm.Gaussian()], ids=str)
def test_integration_on_several_threads(kernel):
    u, curves = np.linspace(0, 1, 900), np.random.default_rng(0).normal(size=(101, 900))
    weights = kernels.trapezoid_weights(u)
    want = curves * weights @ oracle.gram(kernel, u)
    assert_allclose(kernels.integrate(kernel, curves, u, weights), want, atol=1e-12)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *((pflm.Matern(0.2, nu), Matern(0.2, nu=nu)) for nu in (0.5, 1.5, 2.5)),
        (pflm.Gaussian(0.2), RBF(0.2)),
        (pflm.Periodic(0.7, 0.5), ExpSineSquared(0.7, 0.5)),
    ],
)
def test_kernels_agree_with_scikit_learn(ours, theirs):
    u = np.linspace(0, 1, 17)
    assert_allclose(ours(u[:, None], u), theirs(u[:, None]), atol=1e-14)


@pytest.mark.parametrize("kernel", KERNELS, ids=kernels.describe)
def test_slope_between_grid_points_is_the_representer(kernel):
    case = oracle.make(kernel=kernel)
    fit, between = case.fit(), np.array([0.9, 0.123, 0.5])
    across = oracle.gram(kernel, np.r_[between, case.unit])[:3, 3:]
    want = across @ (case.weights * (fit.resid.to_numpy() @ case.X)) / (len(case.y) * case.mu**2)
    length = np.ptp(case.grid)
    assert_allclose(fit.slope(grid=case.grid[0] + between * length) * length, want, atol=1e-6)


@given(
    power=st.integers(0, 9),
    before=st.integers(1, 4),
    after=st.sampled_from([1, 3, 8, 21]),
    dtype=st.sampled_from([np.float64, np.float32]),
    layout=st.sampled_from([np.array, np.asfortranarray, lambda a: np.repeat(a, 2, axis=0)[::2]]),
)
def test_hadamard_equals_the_matrix(power, before, after, dtype, layout):
    a = np.random.default_rng(power).integers(-9, 9, (before, 2**power, after)).astype(dtype)
    want, a = hadamard(2**power) @ a, layout(a)
    assert pflm.fwht(a, axis=1) is a
    assert (a == want).all()


@given(power=st.integers(0, 19), axis=st.sampled_from([0, 1]))
def test_hadamard_twice_multiplies_by_n(power, axis):
    a = np.random.default_rng(0).integers(-9, 9, (2**power, 3)[:: 1 - 2 * axis]).astype(float)
    once = pflm.fwht(a.copy(), axis)
    assert (once.take(0, axis) == a.sum(axis)).all()
    assert (pflm.fwht(once, axis) == 2**power * a).all()


@pytest.mark.parametrize(
    ("a", "axis", "message"),
    [
        (np.zeros(6), 0, "power of two"),
        (np.zeros(4, int), 0, "float64"),
        (np.zeros(4), 1, "axis"),
        (np.broadcast_to(0.0, 4), 0, "read-only"),
    ],
)
def test_hadamard_refusals(a, axis, message):
    with pytest.raises(pflm.InputError, match=message):
        pflm.fwht(a, axis)
