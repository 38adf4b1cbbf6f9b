"""A first look at the data, which chooses each term's kernel and mu by marginal likelihood.

Each term offers its candidate kernels on one set of coordinates, so that trying another kernel
costs no pass over the data.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from ..options import Options
from ..problem.layout import RESPONSE, Layout
from ..problem.moments import Moments
from ..problem.ridge import whitener
from ..problem.source import Source
from ..progress import report
from ..terms.kernels import Kernel
from ..terms.training import Candidates
from .complexity import Complexity
from .forward_selection import forward_selection
from .reml import Spectrum, dispersion_range

# Coarse coordinates fall short if the fit's degrees of freedom exceed this share of them.
MOST_USED = 1 / 3


@dataclass(frozen=True, eq=False)
class Request:
    """What is open for a term: one kernel or several, and the values of mu, if given."""

    kernels: list[Kernel]
    mus: Array | None


@dataclass(frozen=True, eq=False)
class Choice:
    kernel: Kernel
    mu: float
    root: Array
    spectrum: Spectrum

    @property
    def edf(self) -> float:
        return float(self.spectrum.edf(np.array([self.mu]))[0])

    @property
    def complexity(self) -> Complexity:
        spectrum = self.spectrum
        return Complexity(
            spectrum.eigenvalues,
            math.ceil(spectrum.nobs),
            spectrum.noise(self.mu),
            spectrum.norm(self.mu),
        )


def run_pilot(
    source: Source, requests: list[Request], options: Options, least_noise: float = 0.0
) -> list[Choice]:
    """Each term's choice, for a noise variance of at least `least_noise`."""

    def offer(j: int, *, fine: bool) -> Candidates:
        term = source.head.components[j].term
        return term.candidates(requests[j].kernels, source.training_rows[j], fine=fine)

    report("Choosing kernels", 0, 1)
    offers = [offer(j, fine=False) for j in range(len(requests))]
    choices = _Pilot(source, requests, offers, options, least_noise).run()
    short = [
        j
        for j, (offered, choice) in enumerate(zip(offers, choices, strict=True))
        if offered.coarse and choice.edf > MOST_USED * len(offered.coordinates)
    ]
    if not short:
        return choices
    for j in short:
        offers[j] = offer(j, fine=True)
    return _Pilot(source, requests, offers, options, least_noise).run()


class _Pilot:
    def __init__(
        self,
        source: Source,
        requests: list[Request],
        offers: list[Candidates],
        options: Options,
        least_noise: float,
    ):
        self.requests, self.roots = requests, [offered.roots for offered in offers]
        self.layout = Layout.of(source.head, [offered.coordinates for offered in offers])
        self.data = source.problem(self.layout, with_folds=False).observed
        self.dispersions = dispersion_range(self.data, least_noise)
        no_lasso = options.lam is not None and not options.lam.any()
        self.few = no_lasso or 10 * len(self.layout.penalized) <= self.data.observations
        self.controls = self.layout.penalized[: None if self.few else 0]
        self.choices: dict[int, Choice] = {}

    def run(self) -> list[Choice]:
        if not self.layout.family.least_squares:
            self._iterate_working_model()
        else:
            self._choose(self.data.moments)
            for _ in range(2):
                if self._select_controls(self.data.moments):
                    self._choose(self.data.moments)
        return list(self.choices.values())

    def _iterate_working_model(self) -> None:
        """Alternate between the GLM's weighted least-squares problem and the choice for it."""
        rows, layout = self.data.rows, self.layout
        assert rows is not None
        eta = layout.family.start(rows.y, rows.weights)
        for iteration in range(15):
            moments = rows.linearised(layout, eta)
            self._choose(moments)
            if iteration < 3 and self._select_controls(moments):
                self._choose(moments)
            columns, white = self._whitener(moments)
            coef = white.T @ (white @ moments.block(columns, RESPONSE)[:, 0])
            step = moments.mean[0] + coef @ moments.centred(columns) + rows.offset - eta
            eta = eta + step / max(1.0, np.abs(step).max() / 5)
            if moments.weights @ step**2 < 1e-4 * moments.weights.sum():
                break

    def _whitener(self, moments: Moments, without: int | None = None) -> tuple[Array, Array]:
        """The columns held as fixed effects or already chosen, and a `whitener` of them.

        The term `without` is left out.
        """
        fixed = np.concatenate([1 + np.arange(self.layout.free), self.controls])
        others = {j: choice for j, choice in self.choices.items() if j != without}
        columns = np.concatenate([fixed, *(self.layout.terms[j] for j in others)])
        mix = block_diag(np.eye(len(fixed)), *(choice.root for choice in others.values()))
        ridges = [np.full(choice.root.shape[1], choice.mu**2) for choice in others.values()]
        gram = mix.T @ moments.block(columns, columns) @ mix
        return columns, whitener(gram, np.concatenate([np.zeros(len(fixed)), *ridges])) @ mix.T

    def _select_controls(self, moments: Moments) -> bool:
        """Choose the scalars to hold as fixed effects. Returns whether they changed."""
        if self.few:
            return False
        before, self.controls, scalars = self.controls, self.controls[:0], self.layout.penalized
        columns, white = self._whitener(moments)
        shares = white @ moments.block(columns, np.concatenate([RESPONSE, scalars]))
        self.controls = forward_selection(moments, scalars, shares, self.data.observations)
        return not np.array_equal(before, self.controls)

    def _choose(self, moments: Moments) -> None:
        """Choose for each term in turn given the others, until none moves."""
        # An order taken from the data, so that the order of the formula does not matter.
        order = sorted(
            range(len(self.requests)), key=lambda j: moments.diagonal[self.layout.terms[j]].sum()
        )
        for _ in range(1 if len(order) == 1 else 6):
            before = dict(self.choices)
            for j in order:
                self.choices[j] = self._choose_term(moments, j)
            if all(
                j in before and abs(before[j].mu / self.choices[j].mu - 1) < 0.02 for j in order
            ):
                break
        self.choices = dict(sorted(self.choices.items()))

    def _choose_term(self, moments: Moments, j: int) -> Choice:
        """The likeliest kernel and mu for term j, with the others as they stand."""
        layout, data, request = self.layout, self.data, self.requests[j]
        report("Choosing kernels", j, len(self.requests))
        involved = np.concatenate([RESPONSE, layout.terms[j]])
        columns, white = self._whitener(moments, without=j)
        shares = white @ moments.block(columns, involved)
        left = moments.block(involved, involved) - shares.T @ shares
        size = moments.diagonal[involved[1:]].sum()
        if (
            np.trace(left[1:, 1:])
            <= 1e-13 * size + 1e-24 * np.square(layout.shift[involved[1:]]).sum()
        ):
            left[0, 1:] = 0.0  # The inputs vary by rounding alone: there is nothing to explain.
            left[1:, 1:] = np.diag(
                np.full(len(involved) - 1, size + np.square(layout.shift[involved[1:]]).sum())
            )
        freedom = max(data.observations - layout.intercept - layout.free - len(self.controls), 1)
        found = []
        for kernel, root in zip(request.kernels, self.roots[j], strict=True):
            spectrum = Spectrum.of(left, root, data.mass, freedom, self.dispersions)
            criterion, mu = spectrum.best(request.mus)
            found.append((criterion, Choice(kernel, mu, root, spectrum)))
        # Among equals the smoothest kernel wins, whatever the rounding.
        least = min(criterion for criterion, _ in found)
        return next(choice for criterion, choice in found if criterion <= least + 1e-3)
