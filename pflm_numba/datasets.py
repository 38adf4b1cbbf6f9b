"""The two simulation designs of Lv, He and Wang."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .common.arrays import check_allocation
from .common.checks import check_count, check_positive
from .curves.trapezoid import trapezoid_weights
from .errors import InputError

__all__ = ["Truth", "simulate"]


class Truth(NamedTuple):
    """The true parameters behind a simulated data set."""

    slope: pd.Series
    params: pd.Series
    mean: pd.Series


def simulate(
    n: int = 256,
    *,
    example: int = 1,
    p: int = 50,
    v: float = 2.0,
    points: int = 1000,
    noise: float = 1.0,
    random_state: int | np.random.Generator | None = 0,
) -> tuple[pd.DataFrame, Truth]:
    """Draw curves of 50 cosines, uniform scalars with coefficients (2, -2, 0, ...), and a response.

    Parameters
    ----------
    n, p, points : int
        The numbers of rows, scalars and grid points on [0, 1].
    example : {1, 2}
        Whether the curves' eigenvalues are well spaced or closely spaced.
    v : float
        The eigenvalues fall as ``k ** -v``.
    noise : float
        The noise's standard deviation.
    random_state : int, Generator or None

    Returns
    -------
    data : DataFrame
        Columns ``y``, ``z1`` to ``zp``, and ``X_0`` to ``X_1``, for ``y ~ fn(X) + .``
    truth : Truth

    Examples
    --------
    >>> data, truth = simulate(100, p=2, points=3)
    >>> list(data)
    ['y', 'z1', 'z2', 'X_0', 'X_0.5', 'X_1']
    """
    n, p, points = check_count("n", n, 1), check_count("p", p, 0), check_count("points", points, 2)
    check_positive("v", v)
    if noise != 0:
        check_positive("noise", noise)
    if example not in (1, 2):
        raise InputError(f"example must be 1 or 2, not {example!r}.")
    check_allocation((n, 50 + p + points), "The simulated frame", "Ask for fewer rows.")
    rng, k = np.random.default_rng(random_state), np.arange(1, 51)
    labels = [f"{t:.8g}" for t in np.linspace(0, 1, points)]
    grid, signs = np.array(labels, float), (-1.0) ** (k + 1)
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(k, grid))
    score_sds = k ** (-v / 2)
    if example == 2:
        tail_sds = 0.2 * ((5 * (k[4:] // 5)) ** (-v / 2) - 0.0001 * (k[4:] % 5))
        score_sds = np.concatenate([[1.0], 0.2 * (1 - 0.0001 * k[1:4]), tail_sds])
    slope, eigenfunctions = (4 * signs / k**2) @ cosines, np.vstack([np.ones(points), cosines[1:]])
    scores = rng.uniform(-np.sqrt(3), np.sqrt(3), (n, 50)) * signs * score_sds
    names, params = [f"z{j + 1}" for j in range(p)], np.append([2.0, -2.0], np.zeros(p))[:p]
    columns = np.empty((1 + p + points, n))
    rng.random(out=columns[1 : 1 + p])
    np.matmul(eigenfunctions.T, scores.T, out=columns[1 + p :])
    mean = (
        scores @ (eigenfunctions @ (trapezoid_weights(grid) * slope)) + params @ columns[1 : 1 + p]
    )
    columns[0] = mean + noise * rng.standard_normal(n)
    data = pd.DataFrame(columns.T, columns=["y", *names, *(f"X_{t}" for t in labels)], copy=False)
    return data, Truth(pd.Series(slope, grid, name="X"), pd.Series(params, names), pd.Series(mean))
