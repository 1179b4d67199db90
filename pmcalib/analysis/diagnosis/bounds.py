"""Find parameters that the data push against the limits of their prior."""

import numpy as np

from pmcalib.analysis.diagnosis.case import Case
from pmcalib.analysis.diagnosis.report import Finding, some, to_precision

# Pairs of the most prior mass between a piled posterior's median and the bound, and the most sds
# between its mean and the bound. That is 1 for an exponential, 1.32 for a half-normal, and 1.62 for
# a normal that is cut one sd from its peak. A wide posterior often leans on a bound by chance.
_PILED = ((0.15, 1.2), (0.08, 1.4), (0.03, 1.62))


def check_bounds(case: Case, sd: np.ndarray) -> list[Finding]:
    """Piled on a bound, or far out in a tail."""
    p = case.parameters
    piled = []
    strained = []
    for j in np.flatnonzero(case.free[: len(p)] & case.proper):
        centre = float(np.median(case.theta[:, j]))
        for sign, side, bound in ((1, "lower", p.low[j]), (-1, "upper", p.high[j])):
            draws, prior = (sign * case.scaled(own)[:, j] for own in (case.theta, case.prior))
            beyond = (prior.min() - np.median(draws)) / (np.ptp(prior) or np.inf)
            if _is_piled(draws, prior, is_point=case.is_point) and beyond < 0.05:
                edge = case.limits[sign < 0][j]
                edge = bound if abs(edge - bound) < 0.01 * p.width[j] else float(f"{edge:.3g}")
                piled.append(
                    f"{p.names[j]!r} is piled on its {side} bound of {edge:.6g}, with a median of "
                    f"{to_precision(centre, sd[j])} and an sd of {sd[j]:.2g}"
                )
            elif beyond >= 0.05:
                low, high = np.quantile(case.prior[:, j], [0.005, 0.995])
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
    if np.mean(prior < edge) > 0.01 or tenth - edge > 0.5 * (median - tenth):
        return False
    mass = np.mean(prior < median)
    gap = draws.mean() - edge
    return any(mass < most and gap < sds * draws.std() for most, sds in _PILED)
