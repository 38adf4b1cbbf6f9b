"""What a term's error gains from not knowing its kernel and mu.

Given the rest of the model, the term has a Gaussian posterior for each kernel and mu. They are
mixed by their marginal likelihoods, under a vague prior on mu and the kernels' prices. A linear
function of the term then has the mean squared error

    sum of weight * (variance + (mean - the chosen mean)^2),

and what that exceeds the chosen posterior's variance by is added to it.

The likelihood can prefer a mu that misses a signal along weak directions, which tuning overrules.
The mixture then leaves out the settings that Mallows's Cp rejects.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..common.arrays import Array
from ..common.caching import cached_property
from ..engine.cholesky import Cholesky
from ..engine.moments import RESPONSE
from ..smoothing.spectrum import HIGHEST, LOWEST
from ..terms.basis import Basis, Reading, Rival
from .dropped import Dropped, can_be_dropped
from .regression import MANY, Regression

# Some linear functions of a term, as any of its bases sees them.
Probe: TypeAlias = Callable[[Basis], Reading]

_RIDGES = np.geomspace(HIGHEST, LOWEST, 69)  # four to a decade, times the largest eigenvalue
# The prior is Jeffreys's for the strongest component: flat in log mu while the rows can see that,
# and then falling. Were it flat beyond, no effect at all would take nearly all the weight.
_RIDGE_PRICES = 2 * np.log1p(_RIDGES)
LEAST_WEIGHT = 1e-6
# On the deviance's scale. Along idle directions Cp falls by g with a probability below exp(-0.4 g),
# by Lundberg's inequality: 1 in 400 for the first. The second is a little more than a search over
# mu finds by chance.
STEEP_FALL, CLEAR_GAIN = 15.0, 5.0


class Evidence(NamedTuple):
    """What the rows say of one term's coefficients, with the rest of the model regressed out."""

    gram: Array  # (feature, feature), in the mean over the linear predictors
    scores: Array  # (feature, linear predictor)
    ridge: float  # the chosen mu, squared
    noise: float  # the model's variance of a score whose column has a mean square of 1
    inflation: float  # the factor on that which groups, weights or omitted scalars show
    centre: Array  # the features' means

    @classmethod
    def of(
        cls, regression: Regression, term: Array, covariance: Array, centre: Array
    ) -> "Evidence | None":
        """`covariance` is that of the term's coefficients, with all that inflates it."""
        n_eta, unit = regression.data.layout.copies, regression.unit_variance
        if not 0 < len(term) <= MANY * n_eta or not unit > 0:  # A large term's mu is well known.
            return None
        null = Dropped(regression, term) if can_be_dropped(regression, term) else None
        columns = np.append(RESPONSE, null.term if null else term)
        left = (null or regression.without(term)).leftover(columns)[1:, 1:]
        if np.trace(left) <= 1e-10 * regression.moments.squares(term).sum():
            return None  # The other terms determine its features.
        ridge, edf = float(regression.ridge[term[0] - 1]), regression.edf[term - 1].sum()
        # The model's own covariance is the inverse of left + ridge, and edf of it is sampling's.
        excess = (np.vdot(left, covariance) + ridge * np.trace(covariance)) / unit - len(term)
        inflation = float(1 + max(excess, 0.0) / max(edf, 1e-6))
        gram = np.mean([left[k::n_eta, k::n_eta] for k in range(n_eta)], axis=0)
        coef = regression.coef[term - 1].reshape(-1, n_eta)
        return cls(gram, gram @ coef + ridge * coef, ridge, unit, inflation, centre[::n_eta])


class Excess(NamedTuple):
    """What the mixture adds to the error of some linear functions."""

    variances: Array
    root: Array  # (direction, function), of their covariance within the bases' spans


class _Part(NamedTuple):
    """One kernel, along the principal components of its features."""

    rival: Rival
    components: Array  # (feature, component)
    scores: Array  # (component, linear predictor)
    ridges: Array
    gains: Array  # (ridge, component)
    criteria: Array  # for each ridge: minus twice the log of its weight, but for the price
    cp: Array  # for each ridge: Mallows's Cp, less that without the term

    @classmethod
    def of(cls, rival: Rival, evidence: Evidence) -> "_Part":
        values, components = np.linalg.eigh(rival.root.T @ evidence.gram @ rival.root)
        ridges, is_seen = values[-1] * _RIDGES, values > LOWEST * values[-1]
        values, scores = values * is_seen, (rival.root @ (components * is_seen)).T @ evidence.scores
        gains = 1 / (values + ridges[:, None])
        logs = scores.shape[1] * np.log1p(values / ridges[:, None]).sum(axis=1)
        squares = np.square(scores).sum(axis=1) / (evidence.noise * evidence.inflation)
        criteria = logs - gains @ squares + _RIDGE_PRICES
        cp = 2 * scores.shape[1] * gains @ values - gains * (2 - gains * values) @ squares
        return cls(rival, components, scores, ridges, gains, criteria, cp)


class Mixture:
    """Its functions are those of one `direction`, a combination of the linear predictors."""

    def __init__(self, evidence: Evidence, basis: Basis) -> None:
        self.evidence, self.basis = evidence, basis
        self.white = Cholesky(evidence.gram, np.full(len(basis), evidence.ridge))
        self.parts = [_Part.of(rival, evidence) for rival in basis.rivals()]

    def along(self, probe: Probe, direction: Array, *, wary: bool) -> Excess:
        """For the functions that a probe reads. `wary` picks among the `Prices`."""
        return self._excess(
            probe(self.basis), lambda rival: probe(rival.basis), direction, wary=wary
        )

    def about_mean(self, probe: Probe, direction: Array) -> Excess:
        """The same for some rows, less the training rows' mean."""
        centre, own = self.evidence.centre, probe(self.basis)

        def centred(rival: Rival) -> Reading:
            features, unspanned = probe(rival.basis)
            # The rough mean row is known in every basis, and the rest of the way lies in the span.
            mean = (
                rival.basis.typical_features + (centre - self.basis.typical_features) @ rival.root
            )
            return Reading(features - mean[:, None], unspanned)

        return self._excess(
            own._replace(features=own.features - centre[:, None]), centred, direction
        )

    def in_span(self, features: Array) -> Excess:
        """The same for combinations of the training rows, with one linear predictor."""
        nothing = np.zeros(features.shape[1])
        own = Reading(features, nothing)
        return self._excess(
            own, lambda rival: Reading(rival.root.T @ features, nothing), np.ones(1)
        )

    @cached_property
    def _chosen_cp(self) -> float:
        gram, scores, ridge, noise, inflation, _ = self.evidence
        coef, edf = self.white.solve(scores), np.vdot(self.white.root @ gram, self.white.root)
        explained = np.vdot(scores + ridge * coef, coef) / (noise * inflation)
        return float(2 * scores.shape[1] * edf - explained)

    def _weights(self, *, wary: bool) -> Array:
        """(kernel, ridge)."""
        prices = [each.rival.prices.wary if wary else each.rival.prices.band for each in self.parts]
        criteria = np.array([each.criteria for each in self.parts]) + np.c_[prices]
        excess = np.array([each.cp for each in self.parts]) - self._chosen_cp
        if excess.flat[criteria.argmin()] > max(STEEP_FALL, excess.min()):
            criteria[excess > max(CLEAR_GAIN, excess.min())] = np.inf
        weights = np.exp((criteria.min() - criteria) / 2)
        weights /= weights.sum()
        return np.asarray(weights * (weights > LEAST_WEIGHT))

    def _excess(
        self,
        own: Reading,
        read: Callable[[Rival], Reading],
        direction: Array,
        *,
        wary: bool = False,
    ) -> Excess:
        _, scores, ridge, noise, inflation, _ = self.evidence
        noise, solved = noise * float(direction @ direction), self.white.solve(own.features)
        mean, bias = (scores @ direction) @ solved, ridge * np.square(solved).sum(axis=0)
        sampling = (solved * own.features).sum(axis=0) - bias
        chosen = noise * (inflation * sampling + bias + own.unspanned / ridge)
        roots, mixed = [], np.zeros(len(mean))
        for part, weights in zip(self.parts, self._weights(wary=wary), strict=True):
            if (used := weights > 0).any():
                features, unspanned = read(part.rival)
                features, scales = part.components.T @ features, noise * inflation * weights
                offsets = (part.gains[used] * (part.scores @ direction)) @ features - mean
                roots += [np.sqrt(scales @ part.gains)[:, None] * features]
                roots += [np.sqrt(weights[used, None]) * offsets]
                mixed += scales @ (1 / part.ridges) * unspanned
        mixed += np.square(root := np.vstack(roots)).sum(axis=0)
        added = (mixed - chosen).clip(0)
        return Excess(added, root * np.sqrt(added / mixed.clip(1e-300)))


class Mixtures:
    """Those of all the terms, each worked out when it is first needed."""

    def __init__(self, evidence: list[Evidence | None]) -> None:
        self.evidence, self._known = evidence, dict[int, Mixture]()

    def of(self, term: int, basis: Basis) -> Mixture | None:
        if (evidence := self.evidence[term]) and term not in self._known:
            self._known[term] = Mixture(evidence, basis)
        return self._known.get(term)
