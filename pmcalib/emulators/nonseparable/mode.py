"""Find the posterior mode of a `Correlation`'s hyperparameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmcalib.emulators.nonseparable.algebra.correlation import Correlation
from pmcalib.emulators.nonseparable.algebra.matrix_normal import Solver
from pmcalib.gp.descent import climb
from pmcalib.gp.process import MIN_NUGGET

#: The mean and sd of the logs, on the unit cube, as weak as `gp.hyperprior.weak_prior`. The other
#: priors are flat between their limits, the nugget's in its log.
LOG_NORMAL = {"lengthscale": (0.5, 2.0), "scale": (0.0, 2.0)}
#: Those of the search. The kernels need a limit of 1, and the others were chosen by hand.
LIMITS = {
    "lengthscale": (1e-5, 1e5),
    "interaction": (0.0, 1.0),
    "exponent": (0.01, 1.0),
    "scale": (1e-6, 1e6),
    "power": (0.01, 1.0),
    "nugget": (MIN_NUGGET, 1e3),
}
#: It was chosen by hand, to bound the time. A search that needs more gets a warning.
MOST_EVALUATIONS = 400
# For smooth outputs the density changes with each digit of `1 - exponent`, so we search its log.
_CEILING = 1 + 1e-10


class CorrelationMode(NamedTuple):
    """The log density is -inf if no search could start."""

    log_density: float
    correlation: Correlation
    converged: bool = True


def valid_range(name: str) -> tuple[bool, float]:
    """Whether a hyperparameter may be 0, and its greatest value. None may be negative."""
    return name in ("interaction", "nugget"), 1.0 if LIMITS[name][1] == 1 else np.inf


def off_the_plateaus(correlation: Correlation) -> Correlation:
    """A start from which other data can move every value: at a limit, the slope may be flat."""
    room = {"exponent": (0, 0.99), "power": (0, 0.99), "nugget": (1e-6, np.inf)}
    moved = {
        name: np.clip(value, *room[name]) if name in room.keys() - correlation.fixed else value
        for name, value in correlation.values.items()
    }
    return replace(correlation, values=moved)


def find_mode(
    solve: Callable[[Correlation], Solver],
    start: Correlation,
    n_values: int,
    tolerance: float,
    advance: Callable[[], None] = lambda: None,
) -> CorrelationMode:
    """`climb` on `n_values` data, until five steps in a row gain less than `tolerance` each."""
    names = start.names
    initial = start.vector
    free = ~np.isin(names, start.fixed)
    plain = names == "interaction"
    near_one = np.isin(names, ("exponent", "power"))
    centre, spread = np.transpose([LOG_NORMAL.get(name, (0, np.inf)) for name in names])
    spread[~free] = np.inf

    def to_search_space(values: np.ndarray) -> np.ndarray:
        positive = np.where(near_one, _CEILING - values, values)
        return np.where(plain, values, np.log(np.maximum(positive, 1e-300)))

    def unpack(z: np.ndarray) -> Correlation:
        values = np.where(near_one, np.minimum(_CEILING - np.exp(z), 1), np.exp(z))
        return start.at(np.where(free, np.where(plain, z, values), initial))

    def log_density(z: np.ndarray) -> tuple[float, np.ndarray]:
        advance()
        try:
            solver = solve(unpack(z))
        except np.linalg.LinAlgError:
            return -np.inf, z
        excess = (z - centre) / spread
        slope = solver.gradient() if free.any() else np.zeros(len(z))
        slope = slope * np.where(plain, 1, np.where(near_one, -np.exp(z), np.exp(z)))
        return solver.log_likelihood - excess @ excess / 2, slope - excess / spread

    ends = np.transpose([LIMITS[name] for name in names])
    summit = climb(
        log_density,
        to_search_space(initial),
        free,
        np.sort(to_search_space(ends).T),
        scale=max(n_values, 1),
        tolerance=tolerance,
        patience=5,
        most=MOST_EVALUATIONS,
    )
    return CorrelationMode(
        summit.log_density, unpack(summit.point), summit.n_evaluations < MOST_EVALUATIONS
    )
