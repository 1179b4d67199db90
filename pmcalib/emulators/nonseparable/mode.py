"""Find the posterior mode of a `Correlation`'s hyperparameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmcalib.emulators.nonseparable.algebra.correlation import Correlation
from pmcalib.emulators.nonseparable.algebra.matrix_normal import Solver
from pmcalib.gp.descent import descend, until_flat
from pmcalib.gp.process import MIN_NUGGET

#: The mean and sd of the logs, on the unit cube. The other priors are flat between their limits,
#: the nugget's in its log.
LOG_NORMAL = {"lengthscale": (0.5, 2.0), "scale": (0.0, 2.0)}
LIMITS = {
    "lengthscale": (1e-5, 1e5),
    "interaction": (0.0, 1.0),
    "exponent": (0.01, 1.0),
    "scale": (1e-6, 1e6),
    "power": (0.01, 1.0),
    "nugget": (MIN_NUGGET, 1e3),
}
MOST_EVALUATIONS = 400
# For smooth outputs the density changes with each digit of `1 - exponent`, so we search its log.
_CEILING = 1 + 1e-10


class Mode(NamedTuple):
    """The log density is -inf if no search could start."""

    log_density: float
    correlation: Correlation
    converged: bool = True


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
) -> Mode:
    """Climb by L-BFGS-B, until five steps in a row gain less than `tolerance` each."""
    names = np.array([name for name, value in start.values.items() for _ in value])
    free = ~np.isin(names, start.fixed)
    names = names[free]
    plain = names == "interaction"
    near_one = np.isin(names, ("exponent", "power"))
    centre, spread = np.array([LOG_NORMAL.get(n, (0, np.inf)) for n in names]).reshape(-1, 2).T
    scale = float(max(n_values, 1))
    best = Mode(-np.inf, start)

    def search_space(values: np.ndarray) -> np.ndarray:
        logs = np.log(np.where(near_one, _CEILING - values, np.where(plain, 1, values)))
        return np.where(plain, values, logs)

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        vector = start.vector
        grown = np.exp(z)
        vector[free] = np.where(
            plain, z, np.where(near_one, np.minimum(_CEILING - grown, 1), grown)
        )
        advance()
        try:
            solver = solve(start.at(vector))
        except np.linalg.LinAlgError:
            # A wall that line searches back away from. They cannot interpolate an infinite one.
            return scale - (best.log_density if best.log_density > -np.inf else 0), 0 * z
        excess = (z - centre) / spread
        value = solver.log_likelihood - excess @ excess / 2
        if value > best.log_density:
            best = Mode(value, solver.correlation)
        slope = solver.gradient()[free] if len(z) else z
        slope = slope * np.where(plain, 1, np.where(near_one, -grown, grown)) - excess / spread
        return -value, -slope

    if not free.any():
        cost(np.empty(0))
        return best
    limits = np.sort([search_space(ends) for ends in np.array([LIMITS[n] for n in names]).T], 0)
    result = descend(
        cost,
        search_space(start.vector[free]),
        limits=limits.T,
        scale=scale,
        stop=until_flat(5, 5 * tolerance),
        gtol=0.01,
        ftol=0,
        maxfun=MOST_EVALUATIONS,
        maxls=8,
    )
    return best._replace(converged=result.nfev < MOST_EVALUATIONS)
