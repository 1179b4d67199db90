"""The examples of Gu's RobustCalibration paper."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, overload

import numpy as np
import pandas as pd
from scipy import integrate
from scipy.stats import qmc

from pmcalib.backend.compiled.function import FLOAT, INT, VECTOR, compiled
from pmcalib.backend.runtime.types import ArrayLike, RandomSeed, Tensor
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.datasets.problem import Dataset, KnownTruth, captioned
from pmcalib.gp.kernels import MATERN52, correlation

# The size of the Lorenz-96 example.
_N_STATES = 40
_N_TIMES = 40
_TIME_STEP = 0.05


def _decay(x: Tensor, theta: Tensor) -> Tensor:
    return 5 * (-theta[0] * x[:, 0]).exp()


def bayarri() -> KnownTruth[None, Simulator]:
    """A chemical reaction, measured three times at each of ten times (Bayarri et al. 2007).

    The simulator, ``5 exp(-rate * time)``, ignores a residue that never reacts.

    Returns
    -------
    Dataset
        With `simulator`, `field`, `theta` and `reality(time)`.
    """
    time = [0.11, 0.432, 0.754, 1.077, 1.399, 1.721, 2.043, 2.366, 2.688, 3.01]
    replicates = [
        [4.73, 3.177, 1.97, 2.079, 1.908, 1.773, 1.37, 1.868, 1.39, 1.461],
        [4.72, 2.966, 2.267, 2.409, 1.665, 1.603, 1.661, 1.505, 1.275, 1.157],
        [4.234, 3.653, 2.084, 2.371, 1.685, 1.922, 1.757, 1.638, 1.679, 1.53],
    ]
    problem = KnownTruth(
        runs=None,
        simulator=Simulator(_decay, bounds={"rate": (0, 50)}, symbolic=True),
        field=FieldData(x={"time": np.repeat(time, 3)}, y=np.ravel(replicates, order="F")),
        theta={"rate": 1.7},
        reality=lambda x: 3.5 * np.exp(-1.7 * np.ravel(x)) + 1.5,
    )
    return captioned(problem, "amount left")


def _intermediate(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    first, second = (10 ** (theta - 3)).tolist()

    def rates(y: np.ndarray, time: float) -> tuple[float, float]:
        return -first * y[0], first * y[0] - second * y[1]

    return integrate.odeint(rates, [100.0, 0.0], np.append(0, x[:, 0]))[1:, 1]


@overload
def box_coutie(
    *, as_curve: Literal[False] = False, random_seed: RandomSeed = 0
) -> Dataset[None, Simulator]: ...
@overload
def box_coutie(
    *, as_curve: Literal[True], random_seed: RandomSeed = 0
) -> Dataset[Ensemble, None]: ...
@overload
def box_coutie(*, as_curve: bool, random_seed: RandomSeed = 0) -> Dataset: ...
def box_coutie(*, as_curve: bool = False, random_seed: RandomSeed = 0) -> Dataset:
    """The middle substance of two reactions in a row, at six times (Box and Coutie 1956).

    The rates are ``10 ** (theta - 3)``. The data are real, so there is no true theta.

    Parameters
    ----------
    as_curve : bool
        False gives a `simulator` that solves the equations, with time as its control input. True
        gives 50 `runs` of it at the times 1 to 350, and the same `field` as two curves.
    random_seed : int or numpy.random.Generator
        For the design of the runs.
    """
    time = np.array([10.0, 20, 40, 80, 160, 320])
    y = np.array([[19.2, 14.4, 42.3, 42.1, 40.7, 27.1], [14.0, 24.0, 30.8, 40.5, 46.4, 22.3]])
    bounds = {"theta1": (0.5, 1.5), "theta2": (0.5, 1.5)}
    name = "amount of the middle substance"
    if not as_curve:
        field = FieldData(x={"time": np.tile(time, 2)}, y=y.ravel())
        simulator = Simulator(_intermediate, bounds=bounds)
        return captioned(Dataset(runs=None, simulator=simulator, field=field), name)
    t = 0.5 + qmc.LatinHypercube(2, optimization="random-cd", rng=random_seed).random(50)
    grid = np.arange(1.0, 351)
    curves = [_intermediate(grid[:, None], theta) for theta in t]
    runs = Ensemble(t=t, y=np.array(curves), index=pd.Series(grid, name="time"), bounds=bounds)
    return captioned(Dataset(runs=runs, simulator=None, field=FieldData(y=y, index=time)), name)


@compiled(VECTOR, FLOAT, INT)
def _integrate_lorenz(start: np.ndarray, force: float, steps: int) -> np.ndarray:
    """`(steps + 1, states)` of `x[j]' = (x[j+1] - x[j-2]) x[j-1] - x[j] + force`, by RK4."""
    k = len(start)
    path = np.empty((steps + 1, k))
    trial = np.empty(k)
    slope = np.zeros(k)
    for j in range(k):
        path[0, j] = start[j]
    for step in range(steps):
        for j in range(k):
            path[step + 1, j] = path[step, j]
        for reach, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
            for j in range(k):
                trial[j] = path[step, j] + reach * _TIME_STEP * slope[j]
            for j in range(k):
                slope[j] = (trial[(j + 1) % k] - trial[j - 2]) * trial[j - 1] - trial[j] + force
                path[step + 1, j] += weight * _TIME_STEP * slope[j]
    return path


def _lorenz(start: np.ndarray, x: ArrayLike, theta: Sequence[float] | np.ndarray) -> np.ndarray:
    exact = np.asarray(x, dtype=float) / [_TIME_STEP, 1]
    step, state = np.rint(exact).astype(int).T
    between = np.abs(exact - np.rint(exact)).max() > 1e-6
    if between or step.min() < 0 or state.min() < 1 or state.max() > len(start):
        raise ValueError("`x` must hold times that are multiples of 0.05, and states from 1 to 40.")
    return _integrate_lorenz(start, float(theta[0]), int(step.max()))[step, state - 1]


def lorenz96(scenario: int = 1, *, random_seed: RandomSeed = 0) -> KnownTruth[None, Simulator]:
    """Forty states of the Lorenz-96 system. Two are measured, with noise sd 1, at each of 40 times.

    Parameters
    ----------
    scenario : {1, 2}
        In the second, reality exceeds the simulator by ``2 time sin(2 pi state / 40)``.
    random_seed : int or numpy.random.Generator

    Returns
    -------
    Dataset
        With `simulator`, `field`, `theta` and `reality(x)`. The columns of `x` are `time`, in
        steps of 0.05, and `state`, from 1 to 40.
    """
    if scenario not in (1, 2):
        raise ValueError(f"scenario={scenario!r} is unknown. Use 1 or 2.")
    rng = np.random.default_rng(random_seed)
    # A normal whose covariance is Wishart. The paper gives no scale: ours makes the variance 1.
    start = rng.normal(size=(_N_STATES, _N_STATES)) @ rng.normal(size=_N_STATES) / _N_STATES**0.5
    simulate = partial(_lorenz, start)

    def reality(x: ArrayLike) -> np.ndarray:
        time, state = np.asarray(x, dtype=float).T
        excess = 2 * time * np.sin(2 * np.pi * state / _N_STATES)
        return simulate(x, [8.0]) + (excess if scenario == 2 else 0)

    states = [1 + rng.choice(_N_STATES, 2, replace=False) for _ in range(_N_TIMES)]
    times = np.repeat(np.arange(1, _N_TIMES + 1) * _TIME_STEP, 2)
    x = pd.DataFrame({"time": times, "state": np.ravel(states)})
    problem = KnownTruth(
        runs=None,
        simulator=Simulator(simulate, bounds={"force": (-20, 20)}),
        field=FieldData(x=x, y=reality(x) + rng.normal(size=len(x))),
        theta={"force": 8.0},
        reality=reality,
    )
    return captioned(problem, "value of the state")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Sources(KnownTruth[None, Simulator]):
    sources: Mapping[str, tuple[Simulator, FieldData]]
    discrepancy: Callable[[ArrayLike], np.ndarray]
    measurement_bias: Callable[[ArrayLike], np.ndarray]


def _wave(x: Tensor, theta: Tensor) -> Tensor:
    return (theta[0] * x[:, 0]).sin()


def five_sources(n_sites: int = 100, *, random_seed: RandomSeed = 0) -> _Sources:
    """Five instruments measure ``sin(pi x)`` plus one discrepancy, each with a bias of its own.

    Parameters
    ----------
    n_sites : int
        Evenly spaced over [0, 1].
    random_seed : int or numpy.random.Generator

    Returns
    -------
    Dataset
        With `sources` for `multi_source_model`, their average as `field`, `simulator`, `theta`,
        and the true `reality(x)`, `discrepancy(x)` and `measurement_bias(x)`, `(sources, sites)`.
        Between the sites, these truths are interpolated.
    """
    rng = np.random.default_rng(random_seed)
    sites = np.linspace(0, 1, n_sites)

    def draw(variance: float, lengthscale: float) -> np.ndarray:
        matrix = correlation(MATERN52, np.array([1 / lengthscale]), sites[:, None], sites[:, None])
        root = np.linalg.cholesky(variance * (matrix + 1e-10 * np.eye(n_sites)))
        return root @ rng.standard_normal(n_sites)

    shared = draw(0.2**2, 1 / 30)
    biases = [draw(v, 1 / 10) for v in np.linspace(0.5, 1, 5)]
    y = np.sin(np.pi * sites) + shared + biases + rng.normal(0, 0.05, (5, n_sites))
    simulator = Simulator(_wave, bounds={"frequency": (0, 10)}, symbolic=True)
    return _Sources(
        runs=None,
        sources={
            f"source{k + 1}": (
                simulator,
                FieldData(x={"x": sites}, y=pd.Series(measured, name="signal")),
            )
            for k, measured in enumerate(y)
        },
        field=FieldData(x={"x": sites}, y=pd.Series(y.mean(axis=0), name="signal")),
        simulator=simulator,
        theta={"frequency": np.pi},
        reality=lambda x: np.sin(np.pi * np.ravel(x)) + np.interp(np.ravel(x), sites, shared),
        discrepancy=lambda x: np.interp(np.ravel(x), sites, shared),
        measurement_bias=lambda x: np.array([np.interp(np.ravel(x), sites, b) for b in biases]),
    )
