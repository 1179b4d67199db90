"""A test problem for on-site surrogates. It is ours, in the manner of Huang et al.'s example."""

import numpy as np

from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.types import ArrayLike, RandomSeed
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.datasets.problem import KnownTruth, captioned, runs_at
from pmcalib.design.latin import latin_hypercube
from pmcalib.design.on_site import on_site_design

_BOUNDS = {"u1": (0.0, 1.0), "u2": (0.0, 1.0)}
_THETA = {"u1": 0.8, "u2": 0.2}
_NOISE_SD = 0.02


def wave(x: np.ndarray, u1: np.ndarray | float, u2: np.ndarray | float) -> np.ndarray:
    """The simulator's output where it does not fail."""
    return np.cos(25 * np.sin(x) * x * u1 / (x + u2))


def fragile_wave(x: np.ndarray, u1: np.ndarray | float, u2: np.ndarray | float) -> np.ndarray:
    """The simulator's output, with NaN where it fails."""
    y = wave(x, u1, u2)
    return np.where((u1 * u2 > 0.5) & (np.round(5 * y) % 2 == 0), np.nan, y)


def _simulate(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return fragile_wave(x[:, 0], *theta)


def _reality(x: ArrayLike) -> np.ndarray:
    x = np.ravel(x)
    return wave(x, *_THETA.values()) + np.sin(4 * x)


def on_site_problem(
    n_sites: int = 10, n_runs: int = 200, *, n_replicates: int = 2, random_seed: RandomSeed = 0
) -> KnownTruth[Ensemble, Simulator]:
    """The simulator ``cos(25 sin(x) x u1 / (x + u2))``, which grows wavier with `x`.

    All inputs lie in [0, 1]. A run fails when ``u1 u2 > 0.5`` and ``round(5 y)`` is even. Reality
    is the simulator at ``(0.8, 0.2)`` plus ``sin(4 x)``, and the noise has sd 0.02.

    Parameters
    ----------
    n_sites : int
    n_runs : int
        The runs tried at each site.
    n_replicates : int
        The measurements at each site.
    random_seed : int or numpy.random.Generator

    Returns
    -------
    Dataset
        With `runs` (those that worked), `field`, `simulator`, `theta` and `reality(x)`.
    """
    rng = np.random.default_rng(random_seed)
    count = require_count(n_sites, "n_sites")
    sites = latin_hypercube(count, {"x": (0, 1)}, random_seed=rng).sort_values("x")
    design = on_site_design(sites, n_runs, _BOUNDS, random_seed=rng)
    y = fragile_wave(*design.to_numpy().T)
    design = design[np.isfinite(y)]
    y = y[np.isfinite(y)]
    x = np.repeat(sites["x"].to_numpy(), require_count(n_replicates, "n_replicates"))
    problem = KnownTruth(
        runs=runs_at(design, y, _BOUNDS),
        field=FieldData(x={"x": x}, y=_reality(x) + rng.normal(0, _NOISE_SD, len(x))),
        simulator=Simulator(_simulate, bounds=_BOUNDS),
        theta=dict(_THETA),
        reality=_reality,
    )
    return captioned(problem, "value of the wave")
