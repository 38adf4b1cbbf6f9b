"""How strongly some terms are smoothed, and with which kernel, where the likelihood needs help.

The candidates are lines of settings: for each kernel one on which the terms share that kernel and a
prior variance, and one on which each keeps its own. A score picks a line and a point on it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..engine.rows import Local
from .laplace import Laplace
from .lines import Leaving, errors_at, in_closed_form
from .spectrum import lowest_point
from .spherical import Setting
from .working_model import WorkingModel

REACH = 10.0  # A line in closed form goes down to a mu this many times smaller, and then anew.
STEP = 10**0.5  # on mu, between converged fits: a decade of the prior variance
# A score may rise before weak directions bring it down again, but seldom by more than this.
HUMP = 10.0
# With a total deviance this small the classes are separated. A smaller mu only adds confidence,
# and neither Laplace's approximation nor one Newton step holds there.
SEPARATED = 0.1
# An error this share above the least needs no standard error to condemn it. A fit that has
# memorised rows fails so erratically that its standard error is huge too.
FAR_WORSE = 0.1


class Found(NamedTuple):
    setting: Setting
    score: float
    local: Local  # at a fit near it


@dataclass(frozen=True, eq=False)
class Judge:
    model: WorkingModel
    varied: list[int]  # the terms whose mu move
    leaving: Leaving | None  # None if the likelihood is the whole score
    trust: float  # the likelihood's weight in the score. The error of rows left out has the rest.
    walks: bool  # whether each setting must be fitted to convergence

    def _score(self, likelihood: Array, errors: Array) -> Array:
        if not self.leaving:
            return likelihood
        left_out = self.model.noise.deviance(errors.sum(axis=0).clip(1e-300))
        return np.asarray(self.trust * likelihood + (1 - self.trust) * left_out)

    def upholds(self, setting: Setting, local: Local) -> bool:
        """Whether the folds' error is within a standard error of the least on its line."""
        _, factors, _, errors = in_closed_form(
            self.model, local, setting, self.varied, REACH, self.leaving
        )
        least = errors[:, errors.sum(axis=0).argmin()]
        excess = errors[:, np.abs(np.log(factors)).argmin()] - least
        spread = excess.std(ddof=1) * np.sqrt(len(excess)) if len(excess) > 1 else np.inf
        return bool(excess.sum() <= min(spread, FAR_WORSE * abs(least.sum())))

    def best_on_line(self, setting: Setting, local: Local, hump: float = 0.0) -> Found:
        if self.walks:
            return self._walked(setting, local, hump)
        while True:  # Each round divides mu by nearly REACH, until its range ends.
            _, factors, likelihood, errors = in_closed_form(
                self.model, local, setting, self.varied, REACH, self.leaving
            )
            factor, score = lowest_point(factors, self._score(likelihood, errors))
            setting = setting.scaled(self.varied, factor)
            if factor > factors[-1] or factor > 2 / REACH:
                return Found(setting, score, local)

    def _walked(self, setting: Setting, local: Local, hump: float) -> Found:
        """Step by step towards a smaller mu, over any `hump`, and then towards a larger one."""
        model, fits, scores = self.model, dict[int, Laplace](), dict[int, float]()
        limits = [model.menus[k].alone[setting.kernels[k]].limits for k in self.varied]
        lowest, highest = (np.transpose(limits) / setting.mus[self.varied]).max(axis=1)

        def visit(step: int, near: Local) -> float:
            assert self.leaving
            fit = fits[step] = model.fitted(setting.scaled(self.varied, STEP**step), near)
            likelihood = model.noise.deviance(fit.loss) + fit.log_determinant
            scores[step] = float(self._score(likelihood, errors_at(fit, self.leaving)))
            return scores[step]

        step, _ = 0, visit(0, local)
        while (
            STEP ** (step - 1) >= lowest
            and fits[step].local.deviance * model.noise.nobs > SEPARATED
        ):
            step -= 1
            if visit(step, fits[step + 1].local) > min(scores.values()) + hump:
                break
        step = 0
        while scores[step] == min(scores.values()) and STEP ** (step + 1) <= highest:
            step += 1
            visit(step, fits[step - 1].local)
        steps = np.sort(list(scores))[::-1]
        factor, score = lowest_point(
            STEP ** steps.astype(float), np.array([scores[k] for k in steps])
        )
        return Found(
            setting.scaled(self.varied, factor),
            score,
            fits[min(scores, key=scores.__getitem__)].local,
        )

    def _edf(self, setting: Setting) -> float:
        return sum(self.model.menus[k].edf(setting.kernels[k], setting.mus[k]) for k in self.varied)

    def _alike(self, kernel: int, setting: Setting, edf: float) -> Setting:
        """The terms with one kernel and an equal prior variance, and about so many edf in all."""
        kernels, mus, values = list(setting.kernels), setting.mus.copy(), []
        for k in self.varied:
            menu = self.model.menus[k]
            kernels[k] = min(kernel, len(menu.alone) - 1)
            mus[k] = menu.size(kernels[k])
            values.append(menu.eigenvalues[kernels[k]] / mus[k] ** 2)
        strengths, logs = np.concatenate(values), np.linspace(3, -16, 39)
        edfs = 1 / (strengths + np.exp(2 * logs)[:, None]) @ strengths
        factor = float(np.exp(np.interp(min(edf, 0.99 * edfs[-1]), edfs, logs)))
        return Setting(tuple(kernels), mus, setting.root).scaled(self.varied, factor)

    def best_alike(self, setting: Setting, local: Local) -> Found:
        """From the middle kernel, towards rougher or smoother ones while they do better."""
        menus = [self.model.menus[k] for k in self.varied]
        count, margin = max(len(menu.alone) for menu in menus), max(menu.margin for menu in menus)
        first = min(count // 2, 2)
        edf = max(menu.least_squares_edf() for menu in menus) if self.walks else self._edf(setting)
        import os
        best = self.best_on_line(self._alike(first, setting, max(edf, 1.0)), local, float(os.environ.get("HUMP", 0)))
        for kernels in (range(first + 1, count), range(first - 1, -1, -1)):
            before = best
            for kernel in kernels:
                found = self.best_on_line(
                    self._alike(kernel, setting, self._edf(best.setting)), best.local
                )
                if found.score > best.score + (margin if kernel < first else -margin):
                    break
                best = found
            if best is not before:
                break
        return best
