"""The error that a term gains because its kernel and mu are not known: Bayesian model averaging.

Given the rest of the model, the term has a Gaussian posterior for each kernel and mu. These are
weighted by their marginal likelihoods, under a vague prior on mu and the kernels' `Prices`. A
linear functional of the term then has the mean squared error

    sum of weight * (variance + (mean - the chosen posterior's mean)^2),

and its excess over the chosen posterior's variance is added to the functional's variance.

The likelihood can prefer a mu that misses a signal along weak directions, which the leave-out error
finds. The mixture then omits the kernels and values of mu that Mallows's Cp rejects.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..engine.cholesky import Cholesky
from ..smoothing.spectrum import HIGHEST, LOWEST
from ..terms.basis import Basis, Reading, Rival
from .regression import LARGE, Regression

# Some linear functionals of a term, evaluated on the features of any of its bases.
Functionals: TypeAlias = Callable[[Basis], Reading]

_RIDGES = np.geomspace(HIGHEST, LOWEST, 69)  # mu^2 over the largest eigenvalue, four to a decade
# Minus twice the log of their prior, which is Jeffreys's for the strongest component: flat in
# log mu while the data can resolve that, and then falling. Were it flat beyond, no effect at all
# would take nearly all the weight.
_RIDGE_PRICES = 2 * np.log1p(_RIDGES)
LEAST_WEIGHT = 1e-6
# On the deviance's scale. Along idle directions Cp falls by g with a probability below exp(-0.4 g),
# by Lundberg's inequality: 1 in 400 for the first. The second is a little more than a search over
# mu finds by chance.
STEEP_FALL, CLEAR_GAIN = 15.0, 5.0


class Evidence(NamedTuple):
    """One term's sufficient statistics, with the rest of the model regressed out."""

    gram: Array  # the features' Schur complement, averaged over the linear predictors
    scores: Array  # (feature, linear predictor): their cross-products with the response
    ridge: float  # the chosen mu, squared
    noise: float  # phi / n, the model's variance of a score whose column has a mean square of 1
    inflation: float  # the design effect on that, of groups, weights, copies or omitted scalars
    centre: Array  # the features' means

    @classmethod
    def of(
        cls,
        regression: Regression,
        term: Array,
        covariance: Array,
        centre: Array,
        design_effect: float,
    ) -> "Evidence | None":
        """`covariance` is that of the term's coefficients, and `design_effect` that of copies."""
        n_eta, noise = regression.moments.n_eta, regression.unit_variance
        if not 0 < len(term) <= LARGE * n_eta or not noise > 0:  # A large term's mu is well known.
            return None
        ridge, edf = float(regression.ridge[term[0] - 1]), regression.edf[term - 1].sum()
        if (schur := regression.without(term).term_schur(term)) is None:
            return None
        # The model's own covariance is noise (gram + ridge)^-1, and edf of it is sampling variance.
        gram = schur[1:, 1:]
        excess = (np.vdot(gram, covariance) + ridge * np.trace(covariance)) / noise - len(term)
        inflation = max(float(1 + excess / max(edf, 1e-6)), design_effect)
        gram = np.mean([gram[k::n_eta, k::n_eta] for k in range(n_eta)], axis=0)
        coef = regression.coef[term - 1].reshape(-1, n_eta)
        return cls(gram, gram @ coef + ridge * coef, ridge, noise, inflation, centre[::n_eta])


class Excess(NamedTuple):
    """What the mixture adds to the error of some linear functionals."""

    variances: Array
    root: Array  # (direction, functional): of the part of their covariance within the bases' spans


class _Candidate(NamedTuple):
    """One kernel's posteriors, in the eigenvectors of its Gram matrix."""

    rival: Rival
    vectors: Array  # (feature, eigenvector), all of them: the prior acts on the null space too
    scores: Array  # (eigenvector, linear predictor)
    ridges: Array
    inverses: Array  # (ridge, eigenvector): 1 / (eigenvalue + ridge)
    criteria: Array  # for each ridge: minus twice the log of its weight, but for the kernel's price
    cp: Array  # for each ridge: Mallows's Cp, less that without the term

    @classmethod
    def of(cls, rival: Rival, evidence: Evidence) -> "_Candidate":
        values, vectors = np.linalg.eigh(rival.root.T @ evidence.gram @ rival.root)
        ridges, is_resolved = values[-1] * _RIDGES, values > LOWEST * values[-1]
        scores = (vectors * is_resolved).T @ (rival.root.T @ evidence.scores)
        values, n_eta = values * is_resolved, scores.shape[1]
        inverses = 1 / (values + ridges[:, None])
        log_determinants = n_eta * np.log1p(values / ridges[:, None]).sum(axis=1)
        squares = np.square(scores).sum(axis=1) / (evidence.noise * evidence.inflation)
        criteria = log_determinants - inverses @ squares + _RIDGE_PRICES
        cp = 2 * n_eta * inverses @ values - inverses * (2 - inverses * values) @ squares
        return cls(rival, vectors, scores, ridges, inverses, criteria, cp)


class Mixture:
    """Functionals are taken of one `direction`, a combination of the linear predictors."""

    def __init__(self, evidence: Evidence, basis: Basis) -> None:
        self.evidence, self.basis = evidence, basis
        self.chol = Cholesky(evidence.gram, np.full(len(basis), evidence.ridge))
        self.candidates = [_Candidate.of(rival, evidence) for rival in basis.rivals()]

    def along(self, functionals: Functionals, direction: Array, *, wary: bool) -> Excess:
        """`wary` picks among the kernels' `Prices`."""
        chosen = functionals(self.basis)
        return self._excess(chosen, lambda rival: functionals(rival.basis), direction, wary=wary)

    def about_mean(self, functionals: Functionals, direction: Array) -> Excess:
        """For the term's values in some rows, less its mean over the training rows."""
        centre, chosen = self.evidence.centre, functionals(self.basis)

        def centred(rival: Rival) -> Reading:
            features, unspanned = chosen if rival.basis is self.basis else functionals(rival.basis)
            # The rough mean row is known in every basis, and the rest of the way lies in the span.
            shift = (centre - self.basis.typical_features) @ rival.root
            return Reading(features - (rival.basis.typical_features + shift)[:, None], unspanned)

        features = chosen.features - centre[:, None]
        return self._excess(Reading(features, chosen.unspanned), centred, direction)

    def in_span(self, features: Array) -> Excess:
        """For linear combinations of the training rows, with one linear predictor."""
        zeros = np.zeros(features.shape[1])
        chosen = Reading(features, zeros)
        return self._excess(
            chosen, lambda rival: Reading(rival.root.T @ features, zeros), np.ones(1)
        )

    @cached_property
    def _chosen_cp(self) -> float:
        gram, scores, ridge, noise, inflation, _ = self.evidence
        coef, edf = self.chol.solve(scores), np.vdot(self.chol.root @ gram, self.chol.root)
        explained = np.vdot(scores + ridge * coef, coef) / (noise * inflation)
        return float(2 * scores.shape[1] * edf - explained)

    def _weights(self, *, wary: bool) -> Array:
        """The posterior probability of each (kernel, ridge)."""
        rivals = [candidate.rival for candidate in self.candidates]
        prices = [rival.prices.wary if wary else rival.prices.band for rival in rivals]
        criteria = np.array([candidate.criteria for candidate in self.candidates]) + np.c_[prices]
        cp = np.array([candidate.cp for candidate in self.candidates]) - self._chosen_cp
        if cp.flat[criteria.argmin()] > max(STEEP_FALL, cp.min()):
            criteria[cp > max(CLEAR_GAIN, cp.min())] = np.inf
        weights = np.exp((criteria.min() - criteria) / 2)
        weights /= weights.sum()
        return np.asarray(weights * (weights > LEAST_WEIGHT))

    def _excess(
        self,
        chosen: Reading,
        in_rival: Callable[[Rival], Reading],
        direction: Array,
        *,
        wary: bool = False,
    ) -> Excess:
        _, scores, ridge, noise, inflation, _ = self.evidence
        noise, solved = noise * float(direction @ direction), self.chol.solve(chosen.features)
        mean, squared_bias = (scores @ direction) @ solved, ridge * np.square(solved).sum(axis=0)
        sampling = (solved * chosen.features).sum(axis=0) - squared_bias
        variance = noise * (inflation * sampling + squared_bias + chosen.unspanned / ridge)
        roots, mixed = [], np.zeros(len(mean))
        for candidate, weights in zip(self.candidates, self._weights(wary=wary), strict=True):
            if (used := weights > 0).any():
                features, unspanned = in_rival(candidate.rival)
                features, scales = candidate.vectors.T @ features, noise * inflation * weights
                means = (candidate.inverses[used] * (candidate.scores @ direction)) @ features
                roots += [np.sqrt(scales @ candidate.inverses)[:, None] * features]
                roots += [np.sqrt(weights[used, None]) * (means - mean)]
                mixed += scales @ (1 / candidate.ridges) * unspanned
        mixed += np.square(root := np.vstack(roots)).sum(axis=0)
        excess = (mixed - variance).clip(0)
        return Excess(excess, root * np.sqrt(excess / mixed.clip(1e-300)))


class Mixtures:
    """The mixtures of all terms, each built when it is first needed."""

    def __init__(self, evidence: list[Evidence | None]) -> None:
        self.evidence, self._built = evidence, dict[int, Mixture]()

    def of(self, term: int, basis: Basis) -> Mixture | None:
        if (evidence := self.evidence[term]) and term not in self._built:
            self._built[term] = Mixture(evidence, basis)
        return self._built.get(term)
