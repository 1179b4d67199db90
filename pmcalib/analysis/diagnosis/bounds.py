"""Find parameters that the data push against the limits of their prior."""

import numpy as np

from pmcalib.analysis.diagnosis.context import DiagnosticContext
from pmcalib.analysis.diagnosis.report import Finding, some, to_precision

# Pairs of the most prior mass between a piled posterior's median and the bound, and the most sds
# between its mean and the bound. That is 1 for an exponential, 1.32 for a half-normal, and 1.62 for
# a normal that is cut one sd from its peak. A wide posterior often leans on a bound by chance.
_PILED = ((0.15, 1.2), (0.08, 1.4), (0.03, 1.62))
# The prior is strained if the median lies beyond all its draws by this share of their range.
_BEYOND = 0.05


def check_bounds(context: DiagnosticContext, sd: np.ndarray) -> list[Finding]:
    """Piled on a bound, or far out in a tail."""
    p = context.parameters
    piled = []
    strained = []
    for j in np.flatnonzero(context.free[: len(p)] & context.proper):
        centre = float(np.median(context.theta[:, j]))
        for sign, side, bound in ((1, "lower", p.low[j]), (-1, "upper", p.high[j])):
            # The sign makes this side the lower one.
            draws = sign * context.scaled(context.theta)[:, j]
            prior = sign * context.scaled(context.prior)[:, j]
            beyond = (prior.min() - np.median(draws)) / (np.ptp(prior) or np.inf)
            if _is_piled(draws, prior, is_point=context.is_point) and beyond < _BEYOND:
                edge = context.limits[0 if side == "lower" else 1][j]
                edge = bound if abs(edge - bound) < 0.01 * p.width[j] else float(f"{edge:.3g}")
                piled.append(
                    f"{p.names[j]!r} is piled on its {side} bound of {edge:.6g}, with a median of "
                    f"{to_precision(centre, sd[j])} and an sd of {sd[j]:.2g}"
                )
            elif beyond >= _BEYOND:
                low, high = np.quantile(context.prior[:, j], [0.005, 0.995])
                strained.append(
                    f"{p.names[j]!r} is at {to_precision(centre, sd[j])}, while 99% of its prior "
                    f"lies in [{low:.3g}, {high:.3g}]"
                )
    sentences = []
    if piled:
        sentences.append(
            f"{some(piled)}. The data may want a value beyond, and then the sd is too small and "
            "the other parameters make up for it. Widen `bounds` or the prior, with runs to "
            "match. If the bound is physical, report a one-sided limit, and ask whether the "
            "simulator needs a `discrepancy`."
        )
    if strained:
        sentences.append(
            f"The data and the prior conflict: {some(strained)}. Check the prior and its units, "
            "and widen it."
        )
    return [Finding("at_bound", " ".join(sentences))] if sentences else []


def _is_piled(draws: np.ndarray, prior: np.ndarray, *, is_point: bool) -> bool:
    """Whether the posterior's density peaks at the lower end of the prior."""
    edge, tenth, median = np.quantile(draws, [0, 0.1, 0.5])
    if is_point:
        # A tail also has a least draw, but few others near it.
        return median <= prior.min() and np.mean(prior < median + 0.1 * np.ptp(prior)) > 0.03
    # The draws must reach the prior's end, and be dense there.
    if np.mean(prior < edge) > 0.01 or tenth - edge > 0.5 * (median - tenth):
        return False
    mass = np.mean(prior < median)
    gap = draws.mean() - edge
    return any(mass < most and gap < sds * draws.std() for most, sds in _PILED)
