"""The units of a varying parameter: those piled on its bounds, and what they cost in precision."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pmcalib.analysis.diagnosis.context import DiagnosticContext
from pmcalib.analysis.diagnosis.report import Finding, some
from pmcalib.backend.runtime.messages import listing
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.linear import Gaussian, UnitSlopes
from pmcalib.model.calibration import Calibration
from pmcalib.model.varying.linear import unit_slopes

# A unit is piled if its mean is within this many of its sds of a bound, as for a half-normal,
_PILED = 1.35
# and its sd is under this share of the population's, so that its own data put it there.
_NARROW = 0.3
# A few may lie on a bound by chance, so a finding takes this share of the units.
_LEAST_SHARE = 0.05


def check_units(context: DiagnosticContext) -> list[Finding]:
    """Whether the units of a varying parameter are piled on its bounds."""
    phrases = []
    for varied in () if context.is_point else context.calibration.varied:
        draws = varied.scale.to(context.posterior.draws[varied.key])
        sd = draws.std(axis=0)
        for side, end in zip(("lower", "upper"), varied.scale.ends, strict=True):
            piled = (abs(draws.mean(axis=0) - end) < _PILED * sd) & (sd < _NARROW * draws.std())
            if piled.mean() > _LEAST_SHARE:
                labels = listing(varied.labels[piled].tolist(), most=6)
                phrases.append(
                    f"The units {labels} of {varied.name!r} are piled on its {side} bound"
                )
    message = (
        f"{some(phrases)}. Their data may want values beyond, and then the population's mean and "
        "spread are wrong too. Widen `bounds`, with runs to match."
    )
    return [Finding("at_bound", message)] if phrases else []


def unit_moves(calibration: Calibration, values: Values) -> list[UnitSlopes]:
    """The effect on the measurements of moving each unit by its population's spread."""
    moves = []
    for varied in calibration.varied:
        slopes = unit_slopes(calibration, varied, values)
        moves.append(slopes._replace(slope=slopes.slope * values[varied.spread_key]))
    return moves


def marginal_information(
    gaussian: Gaussian, moves: np.ndarray, units: Sequence[UnitSlopes]
) -> np.ndarray:
    """``G' (C + U U')^-1 G``, for the `moves` `G`, with the `unit_moves` `U` integrated out."""
    if not units:
        return gaussian.information(moves)
    count = moves.shape[1]
    joint = gaussian.information_with_units(moves, units)
    across = joint[count:, :count].toarray()
    factor = splu((joint[count:, count:] + sparse.eye_array(len(across))).tocsc())
    return joint[:count, :count].toarray() - across.T @ factor.solve(across)
