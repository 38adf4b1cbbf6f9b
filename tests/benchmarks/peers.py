"""The same search assembled from other libraries: ridge features, and a lasso path for each mu."""

import celer
import numpy as np
from numba import float64
from skglm.datafits import Logistic
from skglm.penalties import BasePenalty
from skglm.solvers import ProxNewton
from sklearn.linear_model import lasso_path


def cosine_features(X, grid):
    """Features whose ridge penalty is the cosine kernel's norm, less directions below rounding."""
    k = np.pi * np.arange(1, len(grid))
    weights = np.trapezoid(np.eye(len(grid)), grid)
    features = X @ (weights[:, None] * np.sqrt(2) * np.cos(np.outer(grid, k)) / k**2)
    sizes, directions = np.linalg.eigh(features.T @ features)
    return features @ directions[:, sizes > 1e-14 * sizes.max()]


def scikit_learn_path(Z, y, lams):
    return lasso_path(Z, y, alphas=lams / 2, tol=1e-6, max_iter=100_000)[1]


def celer_path(Z, y, lams):
    return celer.celer_path(np.asfortranarray(Z), y, "lasso", alphas=lams / 2, tol=1e-6)[1]


def least_squares_search(y, X, Z, grid, mus, lams, folds, path):
    features, both = cosine_features(X, grid), np.column_stack([y, Z])
    errors = np.zeros((len(mus), len(lams)))
    for test in (folds == k for k in np.unique(folds)):
        curves, columns = (values - values[~test].mean(axis=0) for values in (features, both))
        basis, sizes, turn = np.linalg.svd(curves[~test], full_matrices=False)
        train, held_out, turned = columns[~test], columns[test], curves[test] @ turn.T
        shares = basis.T @ train
        for row, mu in zip(errors, mus, strict=True):
            total = sizes**2 + len(train) * mu**2
            profiled = train - basis * (1 - np.sqrt(1 - sizes**2 / total)) @ shares
            coefs = np.vstack([np.ones(len(lams)), -path(profiled[:, 1:], profiled[:, 0], lams)])
            row += np.square(held_out @ coefs - turned * (sizes / total) @ (shares @ coefs)).sum(0)
    return errors / len(y)


class RidgeAndLasso(BasePenalty):
    """sum(lasso * |w|) + sum(ridge * w^2) / 2, in the form that skglm takes new penalties."""

    def __init__(self, lasso, ridge):
        self.lasso, self.ridge = lasso, ridge

    def get_spec(self):
        return ("lasso", float64[:]), ("ridge", float64[:])

    def params_to_dict(self):
        return {"lasso": self.lasso, "ridge": self.ridge}

    def value(self, w):
        w = w[: len(self.lasso)]  # without the intercept
        return (self.lasso * np.abs(w) + self.ridge * w * w / 2).sum()

    def prox_1d(self, value, stepsize, j):
        size = max(abs(value) - stepsize * self.lasso[j], 0.0)
        return np.sign(value) * size / (1 + stepsize * self.ridge[j])

    def subdiff_distance(self, w, grad, ws):
        slope = np.abs(grad + self.ridge[ws] * w[ws] + self.lasso[ws] * np.sign(w[ws]))
        return np.maximum(slope - self.lasso[ws] * (w[ws] == 0), 0.0)

    def is_penalized(self, n_features):
        return self.lasso > 0

    def generalized_support(self, w):
        return w != 0


def logistic_search(y, X, Z, grid, mus, lams, folds):
    """skglm's proximal Newton with warm starts. Columns are centred and scaled to help it."""
    features = cosine_features(X, grid)
    design, is_scalar = np.hstack([features, Z]), np.arange(-features.shape[1], Z.shape[1]) >= 0
    scale, signs = design.std(axis=0), 2 * y - 1
    design, solver = (design - design.mean(axis=0)) / scale, ProxNewton(tol=1e-5, max_iter=100)
    errors = np.zeros((len(mus), len(lams)))
    for test in (folds == k for k in np.unique(folds)):
        train = np.asfortranarray(design[~test])
        for i, mu in enumerate(mus):
            w = np.zeros(len(scale) + 1)
            for j, lam in enumerate(lams):
                penalty = RidgeAndLasso(is_scalar * lam / 2 / scale, ~is_scalar * (mu / scale) ** 2)
                w = solver.solve(
                    train, signs[~test], Logistic(), penalty, w, train @ w[:-1] + w[-1]
                )[0]
                errors[i, j] += (
                    2 * np.logaddexp(0, -signs[test] * (design[test] @ w[:-1] + w[-1])).sum()
                )
    return errors / len(y)


def scikit_fda_fit(y, X, Z, grid):
    """One fit on 20 B-splines with a fixed roughness penalty, and no selection."""
    from skfda import FDataGrid
    from skfda.misc.operators import LinearDifferentialOperator
    from skfda.misc.regularization import L2Regularization
    from skfda.ml.regression import LinearRegression
    from skfda.representation.basis import BSplineBasis

    basis = BSplineBasis(n_basis=20)
    penalty = L2Regularization(LinearDifferentialOperator(2), regularization_parameter=1e-4)
    model = LinearRegression(coef_basis=[basis, None], regularization=[penalty, None])
    return model.fit([FDataGrid(X, grid).to_basis(basis), Z], y)
