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
IRLS_STEP = 0.1  # A fit may stop this short, a fraction of the distance between two of them.


def _replaced(here: Trial, terms: list[int], picks: list[Pick]) -> Proposal:
    new = dict(zip(terms, picks, strict=True))
    return Proposal([new.get(k, pick) for k, pick in enumerate(here.picks)], here.ranef)


def _tied(optimiser: Optimiser, here: Trial, terms: list[int], kernel: int) -> Proposal:
    """These terms with one kernel and one prior variance, at about the edf that they have."""
    members = [optimiser.terms[k] for k in terms]
    edf = sum(optimiser.terms[k].edf(here.picks[k]) for k in terms)
    return _replaced(here, terms, tied_picks(members, kernel, edf))


def _fitted(optimiser: Optimiser, here: Trial, proposal: Proposal) -> Trial:
    return optimiser.fitted(optimiser.working.trial(*proposal, here.model.quadratic), IRLS_STEP)


def tied_search(optimiser: Optimiser, here: Trial, terms: list[int]) -> Trial:
    """The best fit with these terms tied, from the kernel whose terms gain most over no effect."""
    picks = [here.picks[k] for k in terms]
    ends = (pick.spectrum.criterion(np.array([pick.mu, np.inf])) for pick in picks)
    gains = [max(none - fitted, 0.0) for fitted, none in ends]
    kernel = int(np.bincount([pick.kernel for pick in picks], gains).argmax())
    start = _fitted(optimiser, here, _tied(optimiser, here, terms, kernel))
    return compass_search(optimiser, start, terms, is_tied=True)


def compass_search(optimiser: Optimiser, here: Trial, terms: list[int], *, is_tied: bool) -> Trial:
    """Unless the `terms` are tied, each keeps its kernel."""
    if not terms:
        return here
    first, ratio, seen = terms[0], here.model.pearson_ratio, set[tuple[int, int]]()

    def value(trial: Trial) -> float:
        return optimiser.value(trial, optimiser.criterion, ratio, terms * is_tied)

    def is_new(proposal: Proposal | Trial) -> bool:
        count, (kernel, mu, _) = len(seen), proposal.picks[first]
        seen.add((kernel, round(np.log(mu) / np.log(STEP))))
        return len(seen) > count

    def proposals(here: Trial) -> Iterator[Proposal]:
        for step in (1 / STEP, STEP):
            picks = [here.picks[k]._replace(mu=here.picks[k].mu * step) for k in terms]
            yield _replaced(here, terms, picks)
        for kernel in optimiser.terms[first].neighbours(here.picks[first].kernel) * is_tied:
            yield _tied(optimiser, here, terms, kernel)

    least, _ = value(here), is_new(here)
    for _round in range(MOST_ROUNDS):
        for proposal in filter(is_new, proposals(here)):
            there = _fitted(optimiser, here, proposal)
            if (lower := value(there)) < least - FOR_SMOOTHING.fit_gain:
                here, least = there, lower
                break
        else:
            break
    return here
