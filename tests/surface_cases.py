"""Simulated data for the terms of two directions, and for sparse or unequal curves.

Each function takes a generator and a number of rows. It gives the columns, and their true effect.
"""

from typing import NamedTuple

import numpy as np

T = np.linspace(0, 1, 40)


class Rows(NamedTuple):
    columns: dict
    effect: np.ndarray


def curves(rng, n, t=T):
    waves = np.cos(np.pi * np.outer(np.arange(10), t))
    return rng.normal(size=(n, 10)) / np.arange(1, 11) ** 0.7 @ waves


def over_image(values):
    height, width = values.shape[-2:]
    return np.trapezoid(np.trapezoid(values, dx=1 / (width - 1)), dx=1 / (height - 1))


def additive(surface):
    def make(rng, n):
        X = curves(rng, n)
        return Rows({"X": X}, np.trapezoid(surface(T, X), T))

    return make


def pair(surface):
    def make(rng, n):
        a, b = rng.uniform(size=(2, n))
        return Rows({"a": a, "b": b}, surface(a, b))

    return make


def varying(surface):
    def make(rng, n):
        X, z = curves(rng, n), rng.uniform(size=n)
        return Rows({"X": X, "z": z}, np.trapezoid(X * surface(T, z[:, None]), T))

    return make


def image(surface, shape=(20, 24)):
    """The images are smooth, with noise on each pixel."""
    down, across = (np.linspace(0, 1, size) for size in shape)
    waves = [np.cos(np.pi * np.outer(t, np.arange(8))) / np.arange(1, 9) for t in (down, across)]

    def make(rng, n):
        X = waves[0] @ rng.normal(size=(n, 8, 8)) @ waves[1].T + rng.normal(size=(n, *shape))
        return Rows({"X": X}, over_image(X * surface(down[:, None], across)))

    return make


def bump(u, v, centre, width):
    return np.exp(-((u - centre[0]) ** 2 + (v - centre[1]) ** 2) / width**2)


# By name: the term, what makes its rows from a surface, and that surface.
SURFACES = {
    "af, a wave": ("af(X)", additive, lambda t, x: np.sin(x - 3 * t)),
    "af, a U at some hours": (
        "af(X)",
        additive,
        lambda t, x: np.hypot(x, 0.5) * bump(t, 0, (0.6, 0), 0.2),
    ),
    "af, linear": ("af(X)", additive, lambda t, x: x * np.sin(5 * t)),
    "s(a, b), two bumps": (
        "s(a, b)",
        pair,
        lambda a, b: bump(a, b, (0.2, 0.3), 0.3) + bump(a, b, (0.7, 0.8), 0.2),
    ),
    "s(a, b), rough one way": ("s(a, b)", pair, lambda a, b: np.sin(12 * a) * (1 + b)),
    "s(a, b), nearly a plane": ("s(a, b)", pair, lambda a, b: a + 2 * b + a * b**2),
    "fn(X):s(z), a moving peak": (
        "fn(X):s(z)",
        varying,
        lambda t, z: bump(t - 0.4 * z, 0, (0.3, 0), 0.2),
    ),
    "fn(X):s(z), a growing wave": (
        "fn(X):s(z)",
        varying,
        lambda t, z: np.sin(6 * t) * (0.5 + z**2),
    ),
    "image, a blob": ("image(X)", image, lambda r, c: bump(r, c, (0.3, 0.6), 0.2)),
    "image, a ring": (
        "image(X)",
        image,
        lambda r, c: bump(np.hypot(r - 0.5, c - 0.5), 0, (0.3, 0), 0.12),
    ),
    "image, a saddle": ("image(X)", image, lambda r, c: (r - 0.3) * np.cos(3 * c)),
}


def sparse_curves(rng, n, visits=4):
    """So many visits on average, at some of forty times, with noise."""
    X = curves(rng, n) + 3 * np.sin(2 * np.pi * T)
    counts = 1 + rng.poisson(visits - 1, n)
    seen = rng.random(X.shape).argsort(axis=1) < counts[:, None]
    noisy = np.where(seen, X + rng.normal(0, 0.6, X.shape), np.nan)
    return Rows({"X": noisy}, np.trapezoid(X * (1 + 2 * np.cos(2 * np.pi * T)), T))


def unequal_curves(rng, n):
    """Of 20 to 80 points, padded with NaN."""
    X, effects = np.full((n, 80), np.nan), np.zeros(n)
    for k, length in enumerate(rng.integers(20, 81, n)):
        t = np.linspace(0, 1, length)
        (curve,) = curves(rng, 1, t)
        X[k, :length] = curve + rng.normal(0, 0.1, length)
        effects[k] = np.trapezoid(curve * np.sin(6 * t), t)
    return Rows({"X": X}, effects)
