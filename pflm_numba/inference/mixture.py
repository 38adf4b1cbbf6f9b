"""What a term's error gains from not knowing its kernel and mu.

Given the rest of the model, the term has a Gaussian posterior for each kernel and mu. They are
mixed by their marginal likelihoods, under a flat prior on log mu and the kernels' prices. A linear
function of the term then has the mean squared error

    sum of weight * (variance + (mean - the chosen mean)^2),

and what that exceeds the chosen posterior's variance by is added to it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..common.arrays import Array
from ..engine.moments import RESPONSE
from ..engine.whitening import Whitening
from ..terms.basis import Basis, Reading, Rival
from ..tuning.spectrum import HIGHEST, LOWEST
from .dropped import Dropped, can_be_dropped
from .regression import MANY, Regression

# Some linear functions of a term, as any of its bases sees them.
Probe: TypeAlias = Callable[[Basis], Reading]

_RIDGES = np.geomspace(HIGHEST, LOWEST, 69)  # four to a decade, times the largest eigenvalue
LEAST_WEIGHT = 1e-6


class Evidence(NamedTuple):
    """What the rows say of one term's coefficients, with the rest of the model regressed out."""

    gram: Array  # (feature, feature), in the mean over the linear predictors
    scores: Array  # (feature, linear predictor)
    ridge: float  # the chosen mu, squared
    noise: float  # the variance of a score whose column has a mean square of 1
    centre: Array  # the features' means

    @classmethod
    def of(
        cls, regression: Regression, term: Array, covariance: Array, centre: Array
    ) -> "Evidence | None":
        """`covariance` is the term's. Where it shows more noise than the model has, that counts."""
        depth, unit = regression.data.layout.copies, regression.unit_variance
        if not 0 < len(term) <= MANY * depth or not unit > 0:  # A large term's mu is well known.
            return None
        null = Dropped(regression, term) if can_be_dropped(regression, term) else None
        columns = np.append(RESPONSE, null.term if null else term)
        left = (null or regression.without(term)).leftover(columns)[1:, 1:]
        if np.trace(left) <= 1e-10 * regression.moments.squares(term).sum():
            return None  # The other terms determine its features.
        ridge, edf = float(regression.ridge[term[0] - 1]), regression.edf[term - 1].sum()
        excess = (np.vdot(left, covariance) + ridge * np.trace(covariance)) / unit - len(term)
        gram = np.mean([left[k::depth, k::depth] for k in range(depth)], axis=0)
        coef = regression.coef[term - 1].reshape(-1, depth)
        noise = unit * (1 + max(excess, 0.0) / max(edf, 1e-6))
        return cls(gram, gram @ coef + ridge * coef, ridge, float(noise), centre[::depth])


class _Part(NamedTuple):
    """One kernel, along the principal components of its features."""

    rival: Rival
    components: Array  # (feature, component)
    scores: Array  # (component, linear predictor)
    ridges: Array
    gains: Array  # (ridge, component)
    criteria: Array  # for each ridge: minus twice the log of its weight, up to a constant

    @classmethod
    def of(cls, rival: Rival, evidence: Evidence) -> "_Part":
        values, components = np.linalg.eigh(rival.root.T @ evidence.gram @ rival.root)
        ridges, is_seen = values[-1] * _RIDGES, values > LOWEST * values[-1]
        values, scores = values * is_seen, (rival.root @ (components * is_seen)).T @ evidence.scores
        gains = 1 / (values + ridges[:, None])
        logs = scores.shape[1] * np.log1p(values / ridges[:, None]).sum(axis=1)
        explained = gains @ np.square(scores).sum(axis=1) / evidence.noise
        return cls(rival, components, scores, ridges, gains, rival.price + logs - explained)


class Mixture:
    def __init__(self, evidence: Evidence, basis: Basis) -> None:
        self.evidence, self.basis = evidence, basis
        self.white = Whitening(evidence.gram, np.full(len(basis), evidence.ridge))
        parts = [_Part.of(rival, evidence) for rival in basis.rivals()]
        criteria = np.array([part.criteria for part in parts])
        weights = np.exp((criteria.min() - criteria) / 2)
        weights = np.where(weights > LEAST_WEIGHT * weights.sum(), weights / weights.sum(), 0.0)
        self.parts = [pair for pair in zip(parts, weights, strict=True) if pair[1].any()]

    def _errors(
        self, probe: Probe, direction: Array, *, centred: bool
    ) -> list[tuple[Array, Array]]:
        """The chosen posterior's, and then each kernel's share of the mixture's.

        Each is a root (direction, function) of the covariance, and the variances beyond that.
        """
        (_, scores, ridge, noise, centre), own = self.evidence, probe(self.basis)
        scale, features = noise * direction @ direction, own.features - centred * centre[:, None]
        chosen = self.white.solve(scores @ direction) @ features
        found = [(self.white.times(features) * scale**0.5, scale / ridge * own.unspanned)]
        for (rival, components, scores, ridges, gains, _), weights in self.parts:
            features, unspanned = probe(rival.basis)
            if centred:
                shift = (centre - self.basis.typical_features) @ rival.root
                features = features - (rival.basis.typical_features + shift)[:, None]
            features, used = components.T @ features, weights > 0
            offsets = (gains[used] * (scores @ direction)) @ features - chosen
            spreads = np.sqrt(scale * weights @ gains)[:, None] * features
            root = np.vstack([spreads, np.sqrt(weights[used, None]) * offsets])
            found.append((root, scale * weights @ (1 / ridges) * unspanned))
        return found

    def excess(
        self, probe: Probe, direction: Array, *, centred: bool = False
    ) -> tuple[Array, Array]:
        """What it adds to each function's variance, and a root of most of that covariance.

        The functions are those of one combination of the linear predictors, and perhaps of features
        that are `centred` on their means.
        """
        errors = self._errors(probe, direction, centred=centred)
        chosen, *others = (np.square(root).sum(axis=0) + rest for root, rest in errors)
        mixed = np.sum(others, axis=0)
        added = (mixed - chosen).clip(0)
        return added, np.vstack([root for root, _ in errors[1:]]) * np.sqrt(
            added / mixed.clip(1e-300)
        )


class Mixtures:
    """Those of all the terms, each worked out when it is first needed."""

    def __init__(self, evidence: list[Evidence | None]) -> None:
        self.evidence, self._known = evidence, dict[int, Mixture]()

    def excess(
        self, term: int, basis: Basis, probe: Probe, direction: Array, *, centred: bool = False
    ) -> tuple[Array, Array]:
        """As `Mixture.excess`. It is nothing for a term whose mu was given."""
        if (evidence := self.evidence[term]) is None:
            return np.zeros(1), np.zeros((0, 1))
        if term not in self._known:
            self._known[term] = Mixture(evidence, basis)
        return self._known[term].excess(probe, direction, centred=centred)
