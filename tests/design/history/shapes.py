"""Regions that are known in closed form, each with a statistic that is uniform over it."""

from collections.abc import Callable
from math import gamma, pi
from typing import NamedTuple

import numpy as np
from scipy.stats import special_ortho_group

import pmcalib as pc


class Shape(NamedTuple):
    """The points of the unit cube where `distance` is at most 1."""

    d: int
    distance: Callable
    volume: float
    statistic: Callable

    def match(self, **options):
        bounds = {f"u{i}": (0, 1) for i in range(self.d)}
        emulator = pc.CustomEmulator(lambda x, t: (3 * self.distance(t), 0), bounds=bounds)
        field = pc.FieldData(y=[0.0], noise_sd=1)
        return pc.history_match(emulator, field, progressbar=False, **options)


def radius(d, volume):
    return (volume * gamma(d / 2 + 1) / pi ** (d / 2)) ** (1 / d)


def ball(d, volume):
    def distance(t):
        return np.linalg.norm(t - 0.45, axis=1) / radius(d, volume)

    return Shape(d, distance, volume, lambda t: distance(t) ** d)


def corner(d, volume):
    def distance(t):
        return t.max(axis=1) / volume ** (1 / d)

    return Shape(d, distance, volume, lambda t: distance(t) ** d)


def tilted_box(d, volume):
    """Its sides differ a hundredfold."""
    sides, turn = np.geomspace(0.1, 10, d) * volume ** (1 / d), special_ortho_group.rvs(d, 1, 0)

    def distance(t):
        return np.abs((t - 0.5) @ turn / sides * 2).max(axis=1)

    return Shape(d, distance, volume, lambda t: distance(t) ** d)


def two_balls(d, volume):
    """The first holds a fifth of the volume, and the statistic's lowest fifth."""
    radii = radius(d, volume * np.array([0.2, 0.8]))

    def both(t):
        return np.linalg.norm(t[:, None] - np.array([[0.3], [0.7]]), axis=2) / radii

    def statistic(t):
        first, second = both(t).T ** d
        return np.where(first <= 1, 0.2 * first, 0.2 + 0.8 * second)

    return Shape(d, lambda t: both(t).min(axis=1), volume, statistic)


def ring(d, volume):
    """Thin and curved in two parameters, with the others free."""

    def distance(t):
        return np.abs(np.linalg.norm(t[:, :2] - 0.5, axis=1) - 0.3) / (volume / (1.2 * pi))

    return Shape(d, distance, volume, lambda t: np.arctan2(*(t[:, :2] - 0.5).T) / (2 * pi) % 1)
