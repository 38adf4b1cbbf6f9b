"""The few directions of a term that matter under any of its candidate kernels."""

from dataclasses import dataclass

import numpy as np

from ..common.arrays import Array
from ..engine.whitening import whitener
from .choice import Choice

# A direction's strength is its prior variance over that of the noise in its estimate. Directions
# below KEPT are dropped, and are taken back if a smaller mu lifts one above MISSED.
KEPT, MISSED = 0.1, 0.5
LEAST_DIRECTIONS = 12


@dataclass(frozen=True, eq=False)
class Reduction:
    matrix: Array  # (coordinate, direction)
    roots: list[Array]  # for each kernel, (direction, feature)
    least_mus: Array  # for each kernel, the smallest mu that it serves

    @classmethod
    def of(cls, gram: Array, roots: list[Array], mus: Array) -> "Reduction":
        """From the coordinates' moments, and each kernel's root and likely mu."""
        # A kernel that explains nothing so far still has its leading directions kept.
        variances = np.array([np.vdot(root, gram @ root) for root in roots])
        mus = np.where(variances > 0, np.minimum(mus, np.sqrt(variances.clip(0))), mus)
        together = np.hstack([root / mu for root, mu in zip(roots, mus, strict=True)])
        prior = together @ together.T
        white = whitener(prior, np.zeros(len(gram)))
        blend = prior @ white.T  # a root of the sum of the kernels' priors
        strengths, vectors = np.linalg.eigh(blend.T @ gram @ blend)
        dropped = max(min(np.sum(strengths < KEPT), len(strengths) - LEAST_DIRECTIONS), 0)
        missed = strengths[:dropped].max(initial=0)
        vectors = vectors[:, dropped:]
        reduced = [_narrowed(vectors.T @ white @ root) for root in roots]
        return cls(blend @ vectors, reduced, mus * np.sqrt(missed / MISSED))

    @classmethod
    def whole(cls, roots: list[Array]) -> "Reduction":
        """No reduction, for effects that are all alike: the weak ones count by their number."""
        return cls(np.eye(len(roots[0])), roots, np.zeros(len(roots)))

    def serves(self, choice: Choice) -> bool:
        return bool(choice.mu >= self.least_mus[choice.position])

    def __len__(self) -> int:
        return int(self.matrix.shape[1])


def _narrowed(root: Array) -> Array:
    """A root of the same kernel with no more columns than rows."""
    return np.asarray(np.linalg.qr(root.T, mode="r")).T
