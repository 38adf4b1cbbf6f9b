"""The criterion along the whole range of one term's mu, with the rest of the model refitted.

Let G be the Schur complement of the rest in the term's features, with eigenvalues l and principal
components C, and s their products with the residual. At any mu the term's coefficients are
C (g s), where g = 1 / (l + mu^2): the Demmler-Reinsch form. So one eigendecomposition gives the
likelihood, the edf and every leverage. The working weights are held, so for the Gaussian family
this is exact.

With many classes G has a row for each feature in each class, and its eigenvalues would cost the
cube of that. `ClassBlockProfile` keeps one block for each principal contrast of the classes.
"""

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..engine.columns import Block
from ..engine.least_squares import Vectors
from ..engine.leave_out import RowsLeftOut, Units
from ..engine.memory_rows import MemoryRows
from ..engine.model import PenalizedModel
from ..engine.moments import RESPONSE
from ..engine.noise import Noise
from ..engine.products import Summed, for_each_class, stacked, taken
from .spectrum import ROUNDING, Spectrum, principal_components


class Profile:
    def __init__(self, rest: PenalizedModel, entries: Array, noise: Noise) -> None:
        """The `entries` are the term's coordinates, of which its features are combinations."""
        self.rest, self.noise, self.entries = rest, noise, np.append(RESPONSE, entries)
        self._projected = rest.project(self.entries)
        self.schur = rest.schur(self.entries, self._projected)
        self._left_out: RowsLeftOut | None = None

    def components(self, root: Array) -> tuple[Array, Array]:
        """The eigenvalues and the principal components of the features coordinates @ `root`."""
        return principal_components(self.schur[1:, 1:], root)

    def components_by_class(self, root: Array) -> tuple[Array, Array]:
        """The same, where each linear predictor has its own copy of the features."""
        return self.components(for_each_class(root, self.rest.moments.n_eta))

    def spectrum(self, eigenvalues: Array, components: Array) -> Spectrum:
        scores = self.schur[0, 1:] @ components
        return Spectrum(eigenvalues, scores, max(self.schur[0, 0], 0.0), self.noise)

    @cached_property
    def _regression(self) -> Vectors:
        """Of the response and of each coordinate, on the rest."""
        return self.rest.regress(self.entries, self._projected)

    @cached_property
    def _penalty_root(self) -> Array:
        """B, where B'B is that regression's penalty: `schur`, less its residuals' Gram matrix."""
        (coef, spherical), ridge = self._regression, self.rest.ridge
        shrunk = coef[len(coef) - len(ridge) :][ridge > 0] * np.sqrt(ridge[ridge > 0, None])
        root = np.vstack([shrunk, spherical])
        return np.asarray(np.linalg.qr(root, mode="r")) if len(root) > root.shape[1] else root

    def _gcv(self, spectrum: Spectrum, components: Array, mus: Array) -> Array:
        """The RSS is the penalised loss, less the term's own penalty and the rest's."""
        gains, root = spectrum.gains(mus), self._penalty_root
        coefs, moved = gains * spectrum.scores, root[:, 1:] @ components
        edf = gains @ (spectrum.eigenvalues - np.square(moved).sum(axis=0))
        penalties = np.vecdot(coefs, coefs) * mus**2
        penalties += np.square(root[:, 0] - coefs @ moved.T).sum(axis=1)
        rss = np.maximum(spectrum.loss(mus) - penalties, ROUNDING * spectrum.ywy + 1e-300)
        return self.noise.deviance(self.noise.gcv(rss, edf + self.rest.penalized_edf))

    @cached_property
    def _residuals(self) -> tuple[Array, Array]:
        """The rest's own fit, and each coordinate less its fit: (..., n_eta, row)."""
        rest, rows = self.rest, self.rest.quadratic.rows
        assert isinstance(rows, MemoryRows)
        fitted, n_eta = rest.linear(self._regression.coef), rest.moments.n_eta
        values = rows.X.restricted(self._coordinates).dense()
        values = values[:, None, None] * np.eye(n_eta)[:, :, None]
        return fitted[0], values.reshape(fitted[1:].shape) - fitted[1:]

    def directions(self, components: Array) -> Array:
        """(component, n_eta, row): how each moves the linear predictor, once the rest adapts."""
        return np.tensordot(components, self._residuals[1], (0, 0))

    def _by_rows(self, spectrum: Spectrum, components: Array, mus: Array, units: Units) -> Array:
        if not self._left_out or self._left_out.units is not units:
            self._left_out = self.rest.rows_left_out(units)
        directions, gains = self.directions(components), spectrum.gains(mus)
        fitted = self._residuals[0] + np.tensordot(gains * spectrum.scores, directions, 1)
        deviance = self._left_out.deviance(fitted, directions, gains)
        deviance = np.maximum(deviance, ROUNDING * spectrum.ywy)
        return self.noise.deviance(deviance, self.rest.pearson_ratio)

    @cached_property
    def _columns(self) -> Array:
        return self.rest.moments.sources(self.entries)[0]

    @property
    def _coordinates(self) -> list[Block]:
        assert self.rest.blocks
        return taken(self.rest.blocks, self._columns)

    @cached_property
    def _folds(self) -> list[tuple["Profile", Array]]:
        """Each fold's own profile, and the Gram matrix of its test rows' residuals."""
        entries = len(self.rest.entries) + 1 + np.arange(len(self.entries) - 1)
        folds = self.rest.folds(self._coordinates)
        profiles = [(Profile(model, entries, self.noise), test) for model, test in folds]
        return [(profile, profile._residual_gram_of(test)) for profile, test in profiles]

    def _residual_gram_of(self, sums: Summed) -> Array:
        (coef, effects), n_eta = self.rest.unscaled(self._regression), sums.n_eta
        residuals = np.zeros((len(sums.matrix), len(self.entries)))
        residuals[1 + stacked(self.rest.columns, n_eta)] = -coef.reshape(-1, len(self.entries))
        residuals[np.append(0, self.entries[1:] + n_eta), np.arange(len(self.entries))] = 1.0
        return sums.quadratic(residuals, -effects.reshape(-1, len(self.entries)))

    def _by_folds(self, components: Array, mus: Array) -> Array:
        squares = np.zeros(len(mus))
        for profile, gram in self._folds:
            eigenvalues, own = profile.components(components)
            spectrum = profile.spectrum(eigenvalues, own)
            coefs = np.insert(-(spectrum.gains(mus) * spectrum.scores) @ own.T, 0, 1.0, axis=1)
            squares += np.vecdot(coefs @ gram, coefs).clip(ROUNDING * gram[0, 0] + 1e-300)
        return self.noise.deviance(squares / self.rest.quadratic.rows.tested)

    def left_out(self, units: Units, spectrum: Spectrum, components: Array, mus: Array) -> Array:
        """At each mu, on the likelihood's scale, up to a constant that all the kernels have."""
        if units.method == "rows":
            return self._by_rows(spectrum, components, mus, units)
        if units.method == "folds":
            return self._by_folds(components, mus)
        return self._gcv(spectrum, components, mus)


class ClassBlockProfile(Profile):
    """G is replaced by its diagonal blocks, in the eigenvectors of its mean over the features.

    That is exact for a Kronecker product, which G is where all rows have the same probabilities
    (Martens and Grosse, 2015). The loss keeps its value and gradient at the present coefficients.
    The optimiser checks each proposal with the whole of G.
    """

    def __init__(self, rest: PenalizedModel, entries: Array, noise: Noise, coef: Array) -> None:
        """`coef` has the present coefficients of the `entries`."""
        super().__init__(rest, entries, noise)
        n_eta, gram = rest.moments.n_eta, self.schur[1:, 1:]
        by_class = gram.reshape(-1, n_eta, len(gram) // n_eta, n_eta)
        sizes = np.einsum("iaia->i", by_class).clip(1e-300)
        self._contrasts = np.linalg.eigh(np.einsum("iaib,i->ab", by_class, 1 / sizes))[1]
        self._blocks = np.einsum("iajk,ak->kij", by_class @ self._contrasts, self._contrasts)
        rotated = coef.reshape(-1, n_eta) @ self._contrasts
        change = (np.einsum("kij,jk->ik", self._blocks, rotated) @ self._contrasts.T).ravel()
        change -= gram @ coef
        self.schur[0, 0] += change @ coef
        self.schur[0, 1:] += change

    def components_by_class(self, root: Array) -> tuple[Array, Array]:
        pairs = [principal_components(block, root) for block in self._blocks]
        contrasts = self._contrasts.repeat([len(values) for values, _ in pairs], axis=1)
        eigenvalues, components = (np.hstack(each) for each in zip(*pairs, strict=True))
        order = np.argsort(-eigenvalues, kind="stable")
        products = components[:, None, order] * contrasts[:, order]
        return eigenvalues[order], products.reshape(-1, len(order))
