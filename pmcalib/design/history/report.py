"""Say in words what a history match left, or why it left nothing."""

from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.html import MOST_ROWS, Listed, Note, card
from pmcalib.backend.runtime.messages import counted, warn
from pmcalib.design.history.measures import MISFIT, Measure
from pmcalib.design.history.search import Remainder
from pmcalib.design.history.wave import Wave
from pmcalib.design.history.waves import Waves

# The points that a summary is taken over. Chosen by hand: they give a share to within 0.04.
_N_POINTS = 200
# An emulator that is too sure of itself over this share of its region gets a warning.
# Chosen by hand: a lower share would warn of the few misses that an honest emulator has.
_MOST_MISSED = 0.25


class Summary(NamedTuple):
    """What is left in all and after each wave, the parameters' ranges, and whether to go on."""

    left: str
    waves: list[tuple[str, str, str]]
    ranges: list[tuple[str, str]]
    remarks: list[str]

    def as_text(self) -> str:
        lines = [f"HistoryMatch({self.left})"]
        lines += [f"  wave {number}: {rule}; leaves {share}" for number, rule, share in self.waves]
        lines += [f"  {name}: {span}" for name, span in self.ranges]
        return "\n".join(lines + self.remarks)

    def as_html(self) -> str:
        waves = Listed(["wave", "rule", "leaves"], self.waves)
        ranges = Listed(["parameter", "range left"], self.ranges[:MOST_ROWS], len(self.ranges))
        blocks = [
            waves,
            Note(MISFIT, small=True),
            ranges if self.ranges else None,
            *(Note(remark) for remark in self.remarks),
        ]
        return card("HistoryMatch", self.left, blocks, ok=None if self.ranges else False)


def summarise(waves: Waves, remainders: tuple[Remainder, ...]) -> Summary:
    """What is left after each of the waves, in words."""
    remainder = remainders[-1]
    ranges = []
    left = f"{remainder.volume:.3g} of the box" if remainder.volume else "nothing"
    left = f"{counted(len(remainders), 'wave')}; {left} is left"
    each = [
        (str(number), str(wave.measure), f"{after.volume:.3g}")
        for number, (wave, after) in enumerate(zip(waves.each, remainders, strict=True), 1)
    ]
    if not remainder.volume:
        return Summary(left, each, [], [explain_empty(waves, remainder)])
    t = waves.natural(remainder.points)
    for name, low, high in zip(waves.box.names, t.min(axis=0), t.max(axis=0), strict=True):
        # Enough digits to tell the two ends apart.
        digits = 3 + int(np.clip(np.log10(abs(high) / (high - low or 1) + 1), 0, 12))
        ranges.append((name, f"{low:.{digits}g} to {high:.{digits}g}"))
    return Summary(left, each, ranges, _remarks(waves.each[-1], t))


def _remarks(last: Wave, t: np.ndarray) -> list[str]:
    """The risk that the last wave took, and whether another would help with the points `t`."""
    lines = []
    independent = "normal" if last.measure.name == "multivariate" else "normal and independent"
    lines.append(
        f"If the errors are {independent}, the last wave rules out the truth "
        f"{100 * last.measure.risk:.2g}% of the time."
    )
    judged = last.judges(t)
    unjudged = 1 - judged.mean()
    if unjudged >= 0.01:
        lines.append(
            f"{unjudged:.0%} of what is left lies beyond the last wave's runs or bounds, so that "
            "wave could not judge it. Put runs there."
        )
    if judged.any():
        variance = last.predict(t[judged][:_N_POINTS])[1]
        share = (variance / (variance + last.targets.covariance.diagonal())).max(axis=1).mean()
        if share:
            advice = (
                "Another wave may rule out more" if share > 0.2 else "More runs will add little"
            )
            advice = "Where it judged, " + advice.lower() if unjudged > 0.1 else advice
            lines.append(
                f"The emulator makes {share:.0%} of the variance, at its worst output. {advice}."
            )
    return lines


def warn_of_overconfidence(waves: Waves, before: Remainder) -> None:
    """Test the wave before the last on the last one's runs, which lie where its errors matter."""
    old, new = waves.each[-2:]
    if not np.array_equal(old.targets.y, new.targets.y) or not all(
        len(wave.source.run_inputs()) for wave in (old, new)
    ):
        return
    t = waves.natural(before.points[:_N_POINTS])
    t = t[old.judges(t) & new.judges(t)]
    if len(t) < 20:  # too few to give a share
        return
    old_mean, old_variance = old.predict(t)
    new_mean, new_variance = new.predict(t)
    variance = old_variance + new_variance + old.targets.covariance.diagonal()
    gaps = np.abs(old_mean - new_mean) / np.sqrt(variance)
    usual = Measure.choose("auto", 3, len(old.targets))
    limit = usual.cutoff if old.measure.name == "multivariate" else old.measure.cutoff
    share = np.mean(np.sum(gaps > max(limit, usual.cutoff), axis=1) >= usual.rank)
    if share > _MOST_MISSED:
        warn(
            f"The new runs show that the emulator of wave {len(waves.each) - 1} was too sure of "
            f"itself: over {share:.0%} of what it left, its own error alone passes the cut-off. It "
            "may have ruled out the truth, which no later wave can bring back. Join the runs of "
            "both waves with `extend`, and repeat that wave with them all."
        )


def explain_empty(waves: Waves, remainder: Remainder) -> str:
    """The nearest miss, and what to try."""
    wave = waves.each[-1]
    t = waves.natural(remainder.points[:1])
    [least] = wave.implausibility(t)
    if not np.isfinite(least):
        return (
            "Nothing is left: `emulator` returned NaN or inf at every point that was tried. Mend "
            "it, or narrow its `bounds` to where it works."
        )
    [misfits] = wave.misfits(t)
    [mean] = wave.predict(t)[0]
    cell = int(misfits.argmax())
    within = " that the earlier waves left" if len(waves.each) > 1 else ""
    where = ", ".join(f"{n}={v:.6g}" for n, v in zip(waves.box.names, t[0], strict=True))
    unit = remainder.points[0]
    names = np.array(waves.box.names)[waves.free]
    bounded = " and ".join(repr(str(name)) for name in names[(unit < 0.01) | (unit > 0.99)])
    widen = (
        f"That point is on the bounds of {bounded}, so widen them if you can. " if bounded else ""
    )
    return (
        f"Nothing is left: the search found no point{within} with an implausibility of at most "
        f"{waves.cutoff:.3g}. The least is {least:.3g}, at {where}. "
        f"There the worst of the measured values is {wave.targets.describe(cell)}, which the "
        f"prediction of {mean[cell]:.6g} misses by {misfits[cell]:.3g} sds. {widen}"
        "Check the units and the noise of the field data, and the emulator with "
        "`cross_validate`. If the simulator cannot match reality, allow for that with "
        "`discrepancy_sd`. If a narrow match may have been missed, raise `n_points`."
    )
