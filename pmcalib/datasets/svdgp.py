"""An imploding cylinder, after the example of Higdon et al. (2008). The simulator is our own."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.types import ArrayLike, RandomSeed
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.datasets.problem import KnownTruth, captioned, runs_at, scaled

# In centimetres, grams and microseconds, whose unit of energy is 100 kJ and of stress 100 GPa.
# The tube's radii and density, and the last time and the steps of the integration, are our choice.
_INNER = 2.54
_OUTER = 3.81
_DENSITY = 7.8
_LAST = 50.0
_STEPS = 250
_UNITS = {"time": "µs", "angle": "degrees", "charge": "g/cm", "energy": "kJ/g", "strength": "GPa"}


def inner_radius(
    time: ArrayLike, charge: ArrayLike, energy: ArrayLike, strength: ArrayLike
) -> np.ndarray:
    """The inner radius in cm, `(cylinders, times)`, of an incompressible, perfectly plastic tube.

    The blast sets the wall moving, and plastic work then uses up its kinetic energy. With
    `s` the square of the radius, `ds/dt = -sqrt(8 kinetic / (pi density log(1 + wall / s)))`, which
    the midpoint rule integrates.
    """
    charge, energy, strength = np.broadcast_arrays(*np.atleast_1d(charge, energy, strength))
    wall = _OUTER**2 - _INNER**2
    step = _LAST / _STEPS

    def work(square: np.ndarray | float) -> np.ndarray:
        shape = (square + wall) * np.log(square + wall) - square * np.log(square)
        return np.pi / 2 * strength / 100 * shape

    def slope(square: np.ndarray) -> np.ndarray:
        kinetic = np.maximum(charge * energy / 100 - work(_INNER**2) + work(square), 0)
        return -np.sqrt(8 * kinetic / (np.pi * _DENSITY * np.log1p(wall / square)))

    squares = [np.full(len(charge), _INNER**2)]
    for _ in range(_STEPS):
        squares.append(squares[-1] + step * slope(squares[-1] + step / 2 * slope(squares[-1])))
    steps = step * np.arange(_STEPS + 1)
    time = np.asarray(time)
    return np.array([np.interp(time, steps, path) for path in np.sqrt(squares).T])


@announcing("Solving the equations")
def imploding_cylinder(
    n_runs: int = 36, *, random_seed: RandomSeed = 0
) -> KnownTruth[Ensemble, None]:
    """A steel tube is imploded by a `charge` (g/cm) of explosive, and photographed as it closes.

    The output is the inner radius (cm) over `time` (microseconds) and `angle` (degrees). The
    parameters are the `energy` that reaches the wall (kJ/g) and the steel's yield `strength` (GPa).
    The real wall moves faster between the four detonators, and the simulator, which is symmetric,
    cannot show that. The set-up follows Higdon et al. (2008), but the simulator, the ranges and
    the data are our own.

    Parameters
    ----------
    n_runs : int
    random_seed : int or numpy.random.Generator

    Returns
    -------
    Dataset
        With `runs`, `field` (three experiments, of three, one and two photographs), `theta`, and
        `reality(charge)` on the runs' grid of 20 times by 26 angles.
    """
    rng = np.random.default_rng(random_seed)
    bounds = {"energy": (0.12, 0.2), "strength": (0.6, 1.2)}
    theta = {"energy": 0.16, "strength": 0.9}
    unit = qmc.LatinHypercube(3, optimization="random-cd", rng=rng).random(n_runs)
    design = scaled(unit, {"charge": (20, 40), **bounds})
    grid = _grid(np.linspace(2.5, _LAST, 20), np.linspace(0, 360, 26))
    y = inner_radius(grid["time"], *design.to_numpy().T)
    runs = runs_at(design, y, bounds, grid)

    def reality(charge: ArrayLike, at: pd.DataFrame = grid) -> np.ndarray:
        time = at["time"].to_numpy()
        angle = np.radians(at["angle"].to_numpy())
        radius = inner_radius(time, np.ravel(charge), *theta.values())
        return radius - 0.06 * time / _LAST * np.sin(2 * angle) ** 2

    photographs = {35.4: [12.0, 27.0, 46.0], 21.0: [33.0], 39.2: [18.0, 41.0]}
    grids = [_grid(times, 22.5 * np.arange(16)) for times in photographs.values()]
    traces = [rng.normal(reality(c, at)[0], 0.01) for c, at in zip(photographs, grids, strict=True)]
    field = FieldData(x={"charge": list(photographs)}, y=traces, index=grids, noise_sd=0.01)
    problem = KnownTruth(simulator=None, runs=runs, field=field, theta=theta, reality=reality)
    return captioned(problem, "inner radius (cm)", **{n: f"{n} ({u})" for n, u in _UNITS.items()})


def _grid(times: ArrayLike, angles: ArrayLike) -> pd.DataFrame:
    pairs = pd.MultiIndex.from_product([times, angles], names=["time", "angle"])
    return pairs.to_frame(index=False)
