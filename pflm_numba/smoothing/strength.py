"""How strongly some terms are smoothed, and with which kernel, where the likelihood needs help.

The candidates are lines of settings: for each kernel one on which the terms share that kernel and a
prior variance, and one on which each keeps its own. A score picks a line and a point on it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.rows import Quadratic
from .laplace import Laplace
from .lines import REACH, Leaving, Line, errors_at, in_closed_form
from .menu import Menu
from .spectrum import lowest_point
from .spherical import Setting
from .working_model import WorkingModel

PRICE = 2.0  # AIC's, of one parameter
STEP = 10**0.5  # on mu, between converged fits: a decade of the prior variance
ROUGHLY = 0.2  # Such a fit may stop a Newton step of this size short, a fifth of that between two.
# A line in closed form holds only near the fit that it is made at, so it may be made this often.
MOST_LINEARISATIONS = 4
# Another kernel starts at the same edf, which is near its best. It seldom gains more than this.
HOPELESS = 2.0
# With a total deviance this small the classes are separated. A smaller mu only adds confidence,
# and neither Laplace's approximation nor one Newton step holds there.
SEPARATED = 1.0
# An error this share above the least needs no standard error to condemn it. A fit that has
# memorised rows fails so erratically that its standard error is huge too.
FAR_WORSE = 0.1
ROUGH_RUNG = 3  # From here on, kernels are short enough to tell single groups apart.


class Found(NamedTuple):
    setting: Setting
    score: float
    approx: Quadratic  # at a fit near it


@dataclass(frozen=True, eq=False)
class Judge:
    model: WorkingModel
    varied: list[int]  # the terms whose mu move
    leaving: Leaving | None  # None if the likelihood is the whole score
    trust: float  # the likelihood's weight in the score. The error of rows left out has the rest.
    walks: bool  # whether each setting must be fitted to convergence

    @property
    def menus(self) -> list[Menu]:
        return [self.model.menus[k] for k in self.varied]

    @property
    def rung_count(self) -> int:
        return max(len(menu.ladder) for menu in self.menus)

    def _score(self, likelihood: Array, errors: Array) -> Array:
        if not self.leaving:
            return likelihood
        left_out = self.model.noise.deviance(errors.sum(axis=0).clip(1e-300))
        return np.asarray(self.trust * likelihood + (1 - self.trust) * left_out)

    def _line(self, setting: Setting, approx: Quadratic) -> Line:
        return in_closed_form(self.model, approx, setting, self.varied, self.leaving)

    def upholds(self, setting: Setting, approx: Quadratic) -> bool:
        """Whether the folds' error is within a standard error of the least on its line.

        A rough kernel that memorises groups fails alike at every mu, so a smoother line counts too.
        """
        factors, _, errors = self._line(setting, approx)
        own = errors[:, np.abs(np.log(factors)).argmin()]
        if (rung := self._rung(setting)) >= ROUGH_RUNG:
            smoother = self._alike(rung // 2, setting, self._edf(setting))
            errors = np.hstack([errors, self._line(smoother, approx).errors])
        least = errors[:, errors.sum(axis=0).argmin()]
        excess = own - least
        spread = excess.std(ddof=1) * np.sqrt(len(excess)) if len(excess) > 1 else np.inf
        return bool(excess.sum() <= min(spread, FAR_WORSE * abs(least.sum())))

    def best_on_line(self, setting: Setting, approx: Quadratic, hopeless: float = np.inf) -> Found:
        """A walk is given up if its first score is `hopeless`."""
        if self.walks:
            return self._walked(setting, approx, hopeless)
        rounds = MOST_LINEARISATIONS if self.leaving and not self.model.rows.loss.quadratic else 1
        while True:  # Each round uses one of those, or divides mu by nearly REACH within its range.
            factors, likelihood, errors = self._line(setting, approx)
            factor, score = lowest_point(factors, self._score(likelihood, errors))
            setting = setting.scaled(self.varied, factor)
            if factor <= factors[-1] and factor < 2 / REACH:
                continue
            is_near = approx is not self.model.start and abs(math.log(factor, STEP)) < 1 / 2
            if is_near or not (rounds := rounds - 1):
                return Found(setting, score, approx)
            approx = self.model.fitted(setting, approx, ROUGHLY).approx

    def _walked(self, setting: Setting, approx: Quadratic, hopeless: float) -> Found:
        """Step by step towards a smaller mu, or else a larger one, while the score falls."""
        model, fits, scores = self.model, dict[int, Laplace](), dict[int, float]()
        limits = [model.menus[k].alone[setting.kernels[k]].limits for k in self.varied]
        lowest, highest = (np.transpose(limits) / setting.mus[self.varied]).max(axis=1)

        def visit(step: int, near: Quadratic) -> float:
            fit = fits[step] = model.fitted(setting.scaled(self.varied, STEP**step), near, ROUGHLY)
            # Under their flat prior, the fixed effects would reward separation without end.
            logs = fit.log_determinant - fit.fixed_log_determinant
            likelihood = model.noise.deviance(fit.loss) + logs
            errors = errors_at(fit, self.leaving) if self.leaving else np.zeros(0)
            scores[step] = float(self._score(likelihood, errors))
            return scores[step]

        if visit(step := 0, approx) > hopeless:
            return Found(setting, scores[0], approx)
        while STEP ** (step - 1) >= lowest and not _is_saturated(fits[step], model):
            step -= 1
            if visit(step, fits[step + 1].approx) > min(scores.values()):
                break
        step = 0
        while scores[step] == min(scores.values()) and STEP ** (step + 1) <= highest:
            step += 1
            visit(step, fits[step - 1].approx)
        steps = sorted(scores, reverse=True)
        line = np.array([scores[step] for step in steps])
        factor, score = lowest_point(STEP ** np.array(steps), line)
        return Found(setting.scaled(self.varied, factor), score, fits[steps[line.argmin()]].approx)

    def _rung(self, setting: Setting) -> int:
        return max(self.model.menus[k].rungs[setting.kernels[k]] for k in self.varied)

    def _edf(self, setting: Setting) -> float:
        return sum(self.model.menus[k].edf(setting.kernels[k], setting.mus[k]) for k in self.varied)

    def _alike(self, rung: int, setting: Setting, edf: float) -> Setting:
        """The terms on one rung, with an equal prior variance and about so many edf in all."""
        kernels, mus, values = list(setting.kernels), setting.mus.copy(), []
        for k in self.varied:
            menu = self.model.menus[k]
            kernels[k] = menu.ladder[min(rung, len(menu.ladder) - 1)]
            mus[k] = menu.size(kernels[k])
            values.append(menu.eigenvalues[kernels[k]] / mus[k] ** 2)
        strengths, logs = np.concatenate(values), np.linspace(3, -16, 39)
        edfs = 1 / (strengths + np.exp(2 * logs)[:, None]) @ strengths
        factor = float(np.exp(np.interp(min(edf, 0.99 * edfs[-1]), edfs, logs)))
        return Setting(tuple(kernels), mus, setting.root).scaled(self.varied, factor)

    def _favourite(self, setting: Setting, *, noise_known: bool) -> Setting:
        """The terms alike, with the kernel and the edf that they favour each by itself."""
        criteria, edf = np.zeros(self.rung_count), 1.0
        for menu in self.menus:
            picks = menu.picks_alone if noise_known else menu.least_squares_picks()
            own = [picks[k].criterion + menu.margin * (k > 0) for k in menu.ladder]
            criteria += np.pad(own, (0, len(criteria) - len(own)), "edge")
            edf = max(edf, menu.edf(*menu.likeliest(picks)[:2]))
        return self._alike(
            int(criteria.argmin()), setting, edf if self.walks else self._edf(setting)
        )

    def first_alike(self, setting: Setting, approx: Quadratic) -> Found:
        """The best on one kernel's line.

        A walk starts where least squares would fit, unless that all but interpolates, as it does
        where few rows happen to be separable or each is a share of several trials.
        """
        rows, start = self.model.distinct, self._favourite(setting, noise_known=not self.walks)
        if self.walks and (self.model.noise.nobs > rows or self._edf(start) > rows / 2):
            start = self._favourite(setting, noise_known=True)
        return self.best_on_line(start, approx)

    def best_alike(self, best: Found) -> Found:
        """From that, towards rougher or else smoother kernels, while they do better."""
        first = self._rung(best.setting)
        # The error alone tells kernels apart only roughly, so a rougher one must earn its place.
        margin, before = max(PRICE * (self.trust == 0), *(menu.margin for menu in self.menus)), best
        for rungs in (range(first + 1, self.rung_count), range(first - 1, -1, -1)):
            for rung in rungs if best is before else ():
                ceiling = best.score + (margin if rung < first else -margin)
                start = self._alike(rung, best.setting, self._edf(best.setting))
                found = self.best_on_line(start, best.approx, ceiling + HOPELESS)
                if found.score <= ceiling:
                    best = found
                elif self.walks or self.trust or rung < ROUGH_RUNG or rung > first:
                    break  # Else the error may only be flat among kernels that all memorise.
        return best


def _is_saturated(fit: Laplace, model: WorkingModel) -> bool:
    """Whether the classes are separated, or most rows have a degree of freedom to themselves."""
    if model.distribution.separable and fit.approx.deviance * fit.noise.nobs < SEPARATED:
        return True
    return bool(fit.term_edf.sum() > model.distinct * fit.n_eta / 2)
