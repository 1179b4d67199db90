"""The units of a varying parameter: those piled on its bounds, and what they cost in precision."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pmcalib.analysis.diagnosis.case import Case
from pmcalib.analysis.diagnosis.report import Finding, some
from pmcalib.backend.runtime.messages import listing
from pmcalib.likelihood.layout import Values, pick_rows
from pmcalib.model.calibration import Calibration
from pmcalib.model.varying.linear import unit_slopes

type _Solve = Callable[[np.ndarray], np.ndarray]

# A unit is piled if its mean is within this many of its sds of a bound, as for a half-normal,
_PILED = 1.35
# and its sd is under this share of the population's, so that its own data put it there.
_NARROW = 0.3


def check_units(case: Case) -> list[Finding]:
    """A few may lie on a bound by chance, so it takes a twentieth of them."""
    units = case.calibration.members[0].units
    phrases = []
    for own in () if units is None or case.is_point else units.varied:
        draws = own.scale.to(case.posterior.draws[own.key])
        sd = draws.std(axis=0)
        for side, end in zip(("lower", "upper"), own.scale.ends, strict=True):
            piled = (abs(draws.mean(axis=0) - end) < _PILED * sd) & (sd < _NARROW * draws.std())
            if piled.mean() > 0.05:
                labels = listing(own.labels[piled].tolist(), most=6)
                phrases.append(f"The units {labels} of {own.name!r} are piled on its {side} bound")
    message = (
        f"{some(phrases)}. Their data may want values beyond, and then the population's mean and "
        "spread are wrong too. Widen `bounds`, with runs to match."
    )
    return [Finding("at_bound", message)] if phrases else []


class UnitMoves:
    """The effect on the measurements of moving each unit by its population's spread."""

    def __init__(self, calibration: Calibration, values: Values) -> None:
        likelihood = calibration.likelihood
        units = calibration.members[0].units
        #: For each varied parameter: who owns each measurement, and how far that moves it.
        self._each = []
        for own in () if units is None else units.varied:
            slopes = likelihood.mean_map @ unit_slopes(calibration, own, values)
            owners = pick_rows(own.unit[likelihood.noise.experiment], len(own.labels))
            self._each.append((owners, slopes[likelihood.noise.cell] * values[own.spread_key]))

    def information(self, moves: np.ndarray, solve: _Solve) -> np.ndarray:
        """``moves' C^-1 moves``, once the units have joined the covariance that `solve` inverts."""
        solved = solve(moves)
        if not self._each:
            return moves.T @ solved
        units = sparse.hstack([owners * effect[:, None] for owners, effect in self._each], "csr")
        inner = units.T @ sparse.hstack([_solve_units(*own, solve) for own in self._each], "csr")
        across = units.T @ solved
        factor = splu((inner + sparse.eye_array(len(across))).tocsc())
        return moves.T @ solved - across.T @ factor.solve(across)


def _solve_units(owners: sparse.csr_array, effect: np.ndarray, solve: _Solve) -> sparse.csr_array:
    """One solve serves all the units, if scaling each at random shows that no error ties them."""
    scales = owners @ np.random.default_rng(0).uniform(1, 2, owners.shape[1])
    plain, scaled = solve(np.column_stack([effect, scales * effect])).T
    if np.abs((scaled - scales * plain) * effect).sum() <= 1e-9 * np.abs(plain * effect).sum():
        return owners * plain[:, None]
    return sparse.csr_array(solve((owners * effect[:, None]).toarray()))
