"""Find units of a varying parameter that the data push against its bounds."""

from pmcalib.analysis.diagnosis.case import Case
from pmcalib.analysis.diagnosis.report import Finding, some
from pmcalib.runtime.messages import listing

# A unit is piled if its mean is within this many of its sds of a bound, as for a half-normal,
_PILED = 1.35
# and its sd is under this share of the population's, so that its own data put it there.
_NARROW = 0.3


def check_units(case: Case) -> list[Finding]:
    """A few may lie on a bound by chance, so it takes a twentieth of them."""
    units, phrases = case.calibration.members[0].units, []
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
