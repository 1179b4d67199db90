"""The Kraichnan-Orszag problem, as in section 4.2 of Zhang et al. (2015)."""

import numpy as np
import pandas as pd
from scipy import integrate
from scipy.stats import qmc

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.types import ArrayLike, RandomSeed
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.datasets.problem import KnownTruth

_BOUNDS = {"xi1": (-1.0, 1.0), "xi2": (-1.0, 1.0)}
_NAMES = ("y1", "y2", "y3")


def three_modes(t: ArrayLike, time: ArrayLike = range(1, 11)) -> np.ndarray:
    """The modes `(runs, times, 3)` for inputs `(runs, 2)`, at increasing times from 0 on.

    They solve `y1' = y1 y3`, `y2' = -y2 y3` and `y3' = y2^2 - y1^2`, from `(1, 0.1 xi1, xi2)`.
    """
    xi = np.atleast_2d(np.asarray(t, dtype=float))
    time = np.atleast_1d(np.asarray(time, dtype=float))

    def slope(_: float, flat: np.ndarray) -> np.ndarray:
        a, b, c = flat.reshape(3, -1)
        return np.concatenate([a * c, -b * c, b * b - a * a])

    start = np.concatenate([np.ones(len(xi)), 0.1 * xi[:, 0], xi[:, 1]])
    span = 0, max(time[-1], 1.0)
    solved = integrate.solve_ivp(slope, span, start, "DOP853", time, rtol=1e-11, atol=1e-13)
    return solved.y.reshape(3, len(xi), len(time)).transpose(1, 2, 0)


@announcing("Solving the equations")
def kraichnan_orszag(
    n_runs: int = 600, *, random_seed: RandomSeed = 0
) -> KnownTruth[Ensemble, None]:
    """Three interacting modes `y1`, `y2` and `y3`, at times 1 to 10, from uncertain initial values.

    The response changes abruptly across `xi1 = 0`. The paper has no field data, so these are ours:
    one experiment, with noise of sd 0.05.

    Parameters
    ----------
    n_runs : int
    random_seed : int or numpy.random.Generator

    Returns
    -------
    Dataset
        With `runs`, `field` and `theta`. `reality(t, time)` solves the equations for any inputs
        `(runs, 2)` and times, and returns `(runs, times, 3)`.
    """
    rng = np.random.default_rng(random_seed)
    t = 2 * qmc.LatinHypercube(2, rng=rng).random(n_runs) - 1
    time = np.arange(1.0, 11)
    theta = {"xi1": 0.6, "xi2": -0.3}
    index = pd.Series(time, name="time")
    y = dict(zip(_NAMES, np.moveaxis(three_modes(t), 2, 0), strict=True))
    measured = three_modes(list(theta.values()))[0] + rng.normal(0, 0.05, (len(time), 3))
    return KnownTruth(
        simulator=None,
        runs=Ensemble(t=t, y=y, index=index, bounds=_BOUNDS),
        field=FieldData(y=dict(zip(_NAMES, measured.T, strict=True)), index=index, noise_sd=0.05),
        theta=theta,
        reality=three_modes,
    )
