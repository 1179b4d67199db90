"""Find the measurements that lie far from what the others imply."""

from copy import copy

import numpy as np
from scipy import stats

from pmcalib.analysis.diagnosis.arrangement import Arrangement, describe_place
from pmcalib.analysis.diagnosis.context import DiagnosticContext
from pmcalib.analysis.diagnosis.report import Finding, some, to_precision
from pmcalib.analysis.diagnosis.residuals import FALSE_ALARM, FitResiduals
from pmcalib.analysis.diagnosis.scatter import advise_on_scatter
from pmcalib.backend.runtime.messages import counted

# At most one measurement in this many is tried as an outlier,
_ONE_IN = 8
# and at most this many, since each costs a solve.
_MOST_OUTLIERS = 30
# The Gauss-Newton steps of the fit without them.
_MOST_STEPS = 3


def check_outliers(
    context: DiagnosticContext, members: list[Arrangement], whole: FitResiduals, sd: np.ndarray
) -> tuple[list[Finding], FitResiduals]:
    """Any finding, and the residuals in which to look for a misfit besides."""
    rows = _find_outliers(whole, known=context.noise_is_known)
    if not rows:
        return [], whole
    rest = _refit_without(context, whole, rows)
    # Where all the data fit badly, the worst are no outliers.
    if not rest.chi_squared < max(4 * rest.freedom, 0.25 * whole.chi_squared):
        return [], whole
    message = " ".join([_report(context, members, rest, sd), *advise_on_scatter(members, rest)])
    return [Finding("outliers", message)], whole if _form_a_stretch(members, rows) else rest


def _find_outliers(residuals: FitResiduals, *, known: bool) -> list[int]:
    """Set aside the worst in turn, so that they cannot hide each other (Rosner 1983).

    The outliers are all up to the last that is wild beside those that remain. `known` says that the
    size of the noise was not estimated.
    """
    rest = copy(residuals)
    n = len(residuals.pull)
    chance = FALSE_ALARM / (2 * n)
    nu = residuals.gaussian.likelihood.noise.nu
    count = 0
    for _ in range(int(np.clip(n // _ONE_IN, 1, _MOST_OUTLIERS))):
        z = np.abs(rest.standardise(rest.pull))
        if nu is not None:  # Student-t errors already allow for outliers
            z[np.isfinite(nu)] = 0
        if not z.any():
            break
        rest.set_aside(int(z.argmax()))
        freedom = rest.freedom
        if freedom < 1:
            continue
        scale = np.sqrt(rest.chi_squared / freedom)
        wild = z.max() > scale * stats.t.isf(chance, freedom)
        if known:
            # Known noise sets the scale, unless the others show it to be understated.
            fits = rest.chi_squared < stats.chi2.isf(0.1, freedom)
            wild = z.max() > stats.norm.isf(chance) and (wild or fits)
        else:
            # The estimated noise includes the outliers, but no wild value lies well within it.
            wild = wild and z.max() > 2
        if wild:
            count = len(rest.aside)
    return rest.aside[:count]


def _refit_without(
    context: DiagnosticContext, whole: FitResiduals, rows: list[int]
) -> FitResiduals:
    """Wild values can drag the fit too far for one linear step to undo."""

    def without(residuals: FitResiduals) -> FitResiduals:
        for row in rows:
            residuals.set_aside(row)
        return residuals

    best = without(copy(whole))
    for _ in range(_MOST_STEPS):
        try:
            moved = without(FitResiduals(context, best.refitted()))
        except ValueError:  # the simulator fails there
            break
        if not moved.chi_squared < best.chi_squared + 1:
            break
        best = moved
    return best


def _form_a_stretch(members: list[Arrangement], rows: list[int]) -> bool:
    """Whether most of them are neighbours, as where a simulator misses a feature."""
    nearest = [subset.rows for measured in members for subset in measured.neighbours[:1]]
    pairs = np.hstack([np.empty((2, 0), int), *nearest])
    joined = np.isin(pairs, rows).all(axis=0)
    return len(np.unique(pairs[:, joined])) >= max(3, 0.6 * len(rows))


def _report(
    context: DiagnosticContext, members: list[Arrangement], rest: FitResiduals, sd: np.ndarray
) -> str:
    y = context.calibration.y
    rows = rest.aside
    phrases = [
        f"{y[row]:.6g} in {describe_place(members, row)}, where the simulator gives "
        f"{rest.gaussian.mean[row]:.4g}"
        for row in rows
    ]
    them = "it" if len(rows) == 1 else "them"
    effect = ""
    if sd.any():
        without = rest.refitted()["theta"]
        now = context.theta.mean(axis=0)
        moves = np.abs(without - now) / np.where(sd > 0, sd, np.inf)
        j = int(moves.argmax())
        effect = (
            f"Without {them}, {context.parameters.names[j]!r} would be about "
            f"{to_precision(without[j], sd[j])} and not {to_precision(now[j], sd[j])}, a move of "
            f"{moves[j]:.1f} sds. "
        )
    needed = np.sqrt(rest.chi_squared / max(rest.freedom, 1))
    if not context.noise_is_known and 0 < needed < 0.8:
        effect += f"The estimated noise is {1 / needed:.1f} times what the others need. "
    return (
        f"{counted(len(rows), 'measurement')} of {len(y)} {'is' if len(rows) == 1 else 'are'} far "
        f"from what the others imply: {some(phrases)}. {effect}Check {them} against your "
        "records. Use NaN for a value that is wrong or was not measured, or give it a larger "
        "`noise_sd`. To have the model discount outliers, give `noise=pc.Noise(nu=4)`."
    )
