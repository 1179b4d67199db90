"""The ball drop of Hutchings, Bingham and Lawrence (2024)."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from pmcalib.backend.runtime.types import ArrayLike, RandomSeed
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.datasets.problem import KnownTruth, captioned, runs_at, scaled


def fall_time(
    distance: ArrayLike,
    radius: ArrayLike,
    drag: ArrayLike,
    gravity: ArrayLike = 9.8,
    *,
    power: float = 0.5,
) -> np.ndarray:
    """Seconds to fall, `(balls, distances)`. The true law has `power` 1/2.

    time = acosh(exp(drag * distance / radius)) / (drag * gravity / radius) ** power
    """
    radius, drag, gravity = (np.reshape(value, (-1, 1)) for value in (radius, drag, gravity))
    z = drag * np.asarray(distance) / radius
    # This is acosh(exp(z)), without the overflow.
    return (z + np.log1p(np.sqrt(-np.expm1(-2 * z)))) / (drag * gravity / radius) ** power


def ball_drop(
    n_runs: int | None = None, *, biased: bool = False, random_seed: RandomSeed = 0
) -> KnownTruth[Ensemble, None]:
    """Balls of radius `R` fall with drag coefficient `C`, and are timed at several distances.

    Parameters
    ----------
    n_runs : int, optional
        The default is the paper's: 242, or 1058 if `biased`.
    biased : bool
        The problem of the paper's section 4.2.1. The simulator has a wrong exponent, and gravity
        `g` is calibrated too. The paper gives no ranges for `C` and `g` there, so these are ours.
    random_seed : int or numpy.random.Generator
        By chance, the default's noise follows a pattern in `R` that 1 data set in 300 would, and
        `diagnose` reports it.

    Returns
    -------
    Dataset
        With `runs`, `field`, `theta`, and `reality(R)` on the runs' 25 (or 100) distances.
    """
    rng = np.random.default_rng(random_seed)
    if biased:
        radii = (0.25, 1.75)
        bounds = {"C": (0.1, 0.4), "g": (7.8, 11.8)}
        theta = {"C": 0.25, "g": 9.8}
        distance = np.linspace(0.25, 25, 100)
        measured = distance
        sites = np.linspace(*radii, 10)
    else:
        radii = (0.025, 0.3)
        bounds = {"C": (0.05, 0.15)}
        theta = {"C": 0.1}
        distance = np.arange(1.0, 26)
        measured = np.array([5.0, 10, 15, 20])
        sites = np.array([0.05, 0.1, 0.15, 0.2, 0.25])

    unit = qmc.LatinHypercube(1 + len(bounds), rng=rng).random(n_runs or (1058 if biased else 242))
    design = scaled(unit, {"R": radii, **bounds})
    y = fall_time(distance, *design.to_numpy().T, power=1 / 3 if biased else 1 / 2)
    runs = runs_at(design, y, bounds, pd.Series(distance, name="distance"))

    truth = fall_time(measured, sites, theta["C"])
    field = FieldData(x={"R": sites}, y=truth + rng.normal(0, 0.1, truth.shape), index=measured)
    problem = KnownTruth(
        simulator=None,
        runs=runs,
        field=field,
        theta=theta,
        reality=lambda x: fall_time(distance, x, theta["C"]),
    )
    inputs = {"R": "radius R (m)", "C": "drag coefficient C"}
    if biased:
        inputs["g"] = "gravity g (m/s²)"
    return captioned(problem, "fall time (s)", distance="distance (m)", **inputs)
