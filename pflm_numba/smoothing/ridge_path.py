"""A ridge regression at every mu in closed form, beside some columns whose penalty is held."""

import numpy as np

from ..common.arrays import Array
from ..engine.cholesky import inverse_root
from ..engine.noise import Noise
from .spectrum import Spectrum

# Along a direction that only other rows have, a small mu would blow rounding up into a fit.
ROUNDING = 1e-14  # of an eigenvalue, as a share of the largest


class RidgePath:
    """The inverse of Hessian plus prior is the sum of `directions`' outer products, times gains."""

    def __init__(self, gram: Array, held_ridge: Array) -> None:
        """The held columns come first in `gram`."""
        held = len(held_ridge)
        white = inverse_root(gram[:held, :held], held_ridge)
        shares = white @ gram[:held, held:]
        values, vectors = np.linalg.eigh(gram[held:, held:] - shares.T @ shares)
        count = np.count_nonzero(values > ROUNDING * values.max(initial=0))
        self.held, self.eigenvalues = len(white), values[::-1][:count]
        self.directions = np.zeros((len(gram), self.held + count))
        self.directions[held:, self.held :] = vectors = vectors[:, ::-1][:, :count]
        self.directions[:held] = np.hstack([white.T, -white.T @ (shares @ vectors)])

    def gains(self, mus: Array) -> Array:
        """(mu, direction)."""
        gains = np.ones((len(mus), self.directions.shape[1]))
        gains[:, self.held :] = 1 / (self.eigenvalues + mus[:, None] ** 2)
        return gains

    def coefs(self, cross: Array, mus: Array) -> Array:
        """(..., mu, column), from responses' products with the columns, as (..., column)."""
        return np.asarray(
            (cross @ self.directions)[..., None, :] * self.gains(mus) @ self.directions.T
        )

    def spectrum(self, cross: Array, ywy: float, noise: Noise) -> Spectrum:
        held, scores = np.split(cross @ self.directions, [self.held])
        return Spectrum(self.eigenvalues, scores, max(float(ywy - held @ held), 0.0), noise)
