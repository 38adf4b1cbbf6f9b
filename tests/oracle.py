"""Small problems, and the estimator stated with dense matrices and a general optimiser."""

from dataclasses import dataclass, replace

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import bernoulli, comb, expit, xlogy

import pflm_numba as pflm

FORMULA = "y ~ fn(nir) + age + batch"
FIXED = {"mu": 0.01, "lam": 0.02, "tol": 1e-12}
MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}


def bernoulli_polynomial(degree, x):
    return sum(comb(degree, k) * b * x ** (degree - k) for k, b in enumerate(bernoulli(degree)))


def gram(kernel, u):
    s, t, b = u[:, None], u[None, :], bernoulli_polynomial
    if callable(kernel):
        return kernel(s, t)
    if kernel == "cosine":
        k = np.pi * np.arange(1, 20_001)
        waves = np.cos(np.outer(u, k)) / k**2
        return 2 * waves @ waves.T
    if kernel == "sobolev1":
        return 1 + b(1, s) * b(1, t) + b(2, abs(s - t)) / 2
    return 1 + b(1, s) * b(1, t) + b(2, s) * b(2, t) / 4 - b(4, abs(s - t)) / 24


def kernel_ridge(K, y, mu):
    """The fitted values and the objective, with a free intercept."""
    y, centre = np.asarray(y), np.eye(len(y)) - 1 / len(y)
    centred = centre @ K @ centre
    alpha = np.linalg.solve(centred + len(y) * mu**2 * np.eye(len(y)), y - y.mean())
    fitted = y.mean() + centred @ alpha
    return fitted, np.mean((y - fitted) ** 2) + mu**2 * alpha @ centred @ alpha


def deviance(family, y, eta):
    mean = MEANS[family](eta)
    if family == "binomial":
        return 2 * (np.logaddexp(0, eta) - y * eta)
    return (y - mean) ** 2 if family == "gaussian" else 2 * (xlogy(y, y) - y * eta - y + mean)


@dataclass
class Case:
    y: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    grid: np.ndarray
    mu: float = 0.03
    lam: float = 0.1
    kernel: object = "sobolev2"
    family: str = "gaussian"

    def fit(self, **options):
        settings = {key: getattr(self, key) for key in ("grid", "mu", "lam", "kernel", "family")}
        return pflm.fit_arrays(self.y, self.X, self.Z, **settings | {"tol": 1e-12} | options)

    def rows(self, rows):
        return replace(self, y=self.y[rows], X=self.X[rows], Z=self.Z[rows])

    @property
    def unit(self):
        return (self.grid - self.grid[0]) / np.ptp(self.grid)

    @property
    def weights(self):
        return np.trapezoid(np.eye(len(self.grid)), self.unit)

    @property
    def features(self):
        values, vectors = np.linalg.eigh(gram(self.kernel, self.unit))
        return (self.X * self.weights) @ (vectors * np.sqrt(values.clip(0)))

    def optimum(self, offset=0.0):
        """The least objective by L-BFGS, with each scalar split into two non-negative parts."""
        features, scalars = self.features, (self.Z - self.Z.mean(axis=0)) / self.Z.std(axis=0)
        left, sizes, _ = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
        scale = np.sqrt(sizes**2 / len(self.y) + self.mu**2)
        design = np.column_stack([np.ones(len(self.y)), left * sizes / scale, scalars, -scalars])
        ridge = np.r_[0, (self.mu / scale) ** 2, np.zeros(2 * scalars.shape[1])]
        cost = self.lam * (np.arange(len(ridge)) > len(sizes))

        def objective(x):
            eta = design @ x + offset
            value = deviance(self.family, self.y, eta).mean() + ridge @ x**2 + cost @ x
            pull = design.T @ (self.y - MEANS[self.family](eta)) / len(self.y)
            return value, 2 * (ridge * x - pull) + cost

        bounds = [(None, None)] * (1 + len(sizes)) + [(0, None)] * (2 * scalars.shape[1])
        options = {"ftol": 0, "gtol": 1e-11, "maxiter": 20_000, "maxfun": 50_000}
        start = np.zeros(len(ridge))
        return minimize(objective, start, jac=True, bounds=bounds, options=options).fun

    def assert_optimal(self, fit, atol=2e-5):
        residual = (self.y - fit.predict_arrays(self.X, self.Z)) / len(self.y)
        assert abs(residual.sum()) < atol
        representer = gram(self.kernel, self.unit) @ (self.weights * (residual @ self.X))
        slope = fit.slope().to_numpy() * np.ptp(self.grid)
        np.testing.assert_allclose(self.mu**2 * slope, representer, atol=atol)
        pull, signs = 2 * residual @ self.Z / self.Z.std(axis=0), np.sign(fit.params.to_numpy())
        assert (abs(pull) <= self.lam + atol).all()
        np.testing.assert_allclose(pull[signs != 0], self.lam * signs[signs != 0], atol=atol)


def make(seed=0, n=60, points=25, p=6, rho=0.3, family="gaussian", **settings):
    rng = np.random.default_rng(seed)
    grid = 3 + np.cumsum(rng.uniform(0.2, 1, points))
    X = 1 + 2 * rng.normal(size=(n, points)).cumsum(axis=1) / np.sqrt(points)
    Z = np.sqrt(1 - rho) * rng.normal(size=(n, p)) + np.sqrt(rho) * X[:, -1:] / 2
    eta = X @ np.sin(np.linspace(0, 5, points)) * 2 / points + Z[:, :2] @ [0.8, -0.6][:p]
    y = {
        "gaussian": eta + 0.5 * rng.normal(size=n),
        "binomial": np.r_[0, 1, 0, 1, rng.binomial(1, expit(eta[4:]))],
        "poisson": rng.poisson(np.exp(1 + eta / 2)),
    }[family]
    return Case(y.astype(float), X, Z * rng.uniform(0.5, 3, p) + 2, grid, family=family, **settings)


def cases(family="gaussian", p=(1, 5, 40, 150, 230)):
    return st.builds(
        make,
        seed=st.integers(0, 10**6),
        n=st.integers(20, 80),
        points=st.sampled_from([2, 9, 30, 90]),
        p=st.sampled_from(p),
        rho=st.sampled_from([0, 0.5, 0.95]),
        family=st.just(family),
        mu=st.sampled_from([1, 0.05, 0.002]),
        lam=st.sampled_from([0.5, 0.1, 0.02]),
        kernel=st.sampled_from(["cosine", "sobolev1", "sobolev2", pflm.Matern(0.1)]),
    )
