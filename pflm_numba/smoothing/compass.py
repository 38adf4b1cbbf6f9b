"""A compass search on converged fits, over some terms' common scale of mu and common kernel.

Where rows are few, the working weights move so much with the fit that scans at fixed weights stop
short of the minimum. Terms that are tied together have no one profile to scan, either.
"""

from collections.abc import Iterator

import numpy as np

from .candidates import Pick, tied_picks
from .optimiser import FOR_SMOOTHING, MOST_ROUNDS, Optimiser, Proposal
from .working_model import Trial

STEP = 2.0  # on mu, which is about its standard error where rows are few


def _replaced(here: Trial, terms: list[int], picks: list[Pick]) -> Proposal:
    new = dict(zip(terms, picks, strict=True))
    return Proposal([new.get(k, pick) for k, pick in enumerate(here.picks)], here.ranef)


def tied(optimiser: Optimiser, here: Trial, terms: list[int], kernel: int) -> Proposal:
    """These terms with one kernel and one prior variance, at about the edf that they have."""
    members = [optimiser.terms[k] for k in terms]
    edf = sum(optimiser.terms[k].edf(here.picks[k]) for k in terms)
    return _replaced(here, terms, tied_picks(members, kernel, edf))


def compass_search(optimiser: Optimiser, here: Trial, terms: list[int], *, is_tied: bool) -> Trial:
    """Unless the `terms` are tied, each keeps its kernel."""
    if not terms:
        return here
    first, seen = terms[0], set[tuple[int, int]]()

    def is_new(proposal: Proposal | Trial) -> bool:
        count, (kernel, mu, _) = len(seen), proposal.picks[first]
        seen.add((kernel, round(2 * np.log(mu) / np.log(STEP))))
        return len(seen) > count

    def proposals(here: Trial) -> Iterator[Proposal]:
        for step in (1 / STEP, STEP):
            picks = [here.picks[k]._replace(mu=here.picks[k].mu * step) for k in terms]
            yield _replaced(here, terms, picks)
        for kernel in optimiser.terms[first].neighbours(here.picks[first].kernel) * is_tied:
            yield tied(optimiser, here, terms, kernel)

    is_new(here)
    for _ in range(MOST_ROUNDS):
        here, gain = optimiser.first_better(
            here, filter(is_new, proposals(here)), optimiser.criterion, FOR_SMOOTHING.step_gain
        )
        if not gain:
            break
    return here
