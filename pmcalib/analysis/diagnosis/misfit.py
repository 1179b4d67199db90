"""Test the residuals: for wild values, for their size, for patterns, and for disagreement."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import stats

from pmcalib.analysis.diagnosis.case import Case
from pmcalib.analysis.diagnosis.measured import Group, Measured
from pmcalib.analysis.diagnosis.report import Finding, some, to_precision
from pmcalib.analysis.diagnosis.residuals import Residuals, Score, best_draw
from pmcalib.analysis.diagnosis.scatter import advise_on_scatter
from pmcalib.backend.runtime.messages import counted
from pmcalib.emulators.direct.source import DirectSource

# The chance of a false alarm from each of the five kinds of test, however many it makes.
_CHANCE = 0.005
# Long curves make trifles significant, so the residuals must also be this many times too large,
_LEAST_EXCESS = 1.2
# or this much too correlated, and a pattern must hold this many times its share of chi-squared.
_LEAST_CORRELATION = 0.2
_LEAST_GAIN = 3.0
_MOST_OUTLIERS = 30
_MOST_SOLVED = 6
_N_SIMULATED = 64
_ORDERS = (4, 10)


def check_fit(case: Case, sd: np.ndarray) -> list[Finding]:
    """The findings `outliers` and `misfit`."""
    members = Measured.all(case.calibration)
    whole = Residuals(case, best_draw(case))
    known = not any(key.endswith(("noise_sd", "noise_scale")) for key in case.calibration.names)
    findings = []
    rest = whole
    if wild := _find_outliers(whole, known=known):
        rest = _refit_without(case, whole, wild)
        # Where all the data fit badly, the worst are no outliers.
        apart = rest.chi_squared < max(4 * rest.freedom, 0.25 * whole.chi_squared)
        if apart:
            words = _report_outliers(case, members, rest, sd, known=known)
            findings.append(
                Finding("outliers", " ".join([words, *advise_on_scatter(members, rest)]))
            )
        if not apart or _form_a_stretch(members, wild):
            rest = whole
    tests = _Tests(case, members, rest, known=known)
    size = tests.size()
    pattern = tests.correlation() or tests.shape()
    conflict = tests.conflict()
    if not (size or pattern or conflict):
        return findings

    has_part = any(name != "simulator" for name in case.calibration.part_names)
    steps = ["Plot the fit with `pc.plot_prediction`, and check units, order and `x`."]
    steps += advise_on_scatter(members, rest)
    if conflict:
        steps.append("Look for what was different in those measurements, or fit them apart.")
    if pattern or conflict:
        steps.append(
            f"If the simulator is at fault, {'allow a more flexible' if has_part else 'add a'} "
            "`discrepancy`."
        )
        if any(own.may_be_autocorrelated for own in members):
            steps.append(
                "If the errors are correlated along the index, give "
                "`noise=pc.Noise(autocorrelated=True)`, or `noise_cov` if you know how."
            )
        elif not any(own.member.noise.options.autocorrelated for own in members):
            steps.append("If the errors are correlated, give `noise_cov`.")
    if size and not (known or any(own.member.problem.field.known_noise for own in members)):
        steps.append("If some experiments are noisier, group them with `pc.Noise(per_output=...)`.")
    elif size:
        steps.append(
            "If the noise may be larger than stated, leave out `noise_sd` to have it estimated"
            + ("." if pattern or conflict or has_part else ", or else add a `discrepancy`.")
        )
    if not all(isinstance(own.member.problem.source, DirectSource) for own in members):
        steps.append("To rule out the emulator, compare it with a new run at the posterior mean.")
    evidence = [words for words in (size, pattern, conflict) if words]
    verdict = "The model does not describe the data, so theta may be wrong by many of its sds."
    return [*findings, Finding("misfit", " ".join([verdict, *evidence, *steps]))]


def _find_outliers(residuals: Residuals, *, known: bool) -> list[int]:
    """Set aside the worst in turn, so that they cannot hide each other (Rosner 1983)."""
    rest = copy(residuals)
    n = len(residuals.pull)
    count = 0
    # Student-t errors already allow for outliers.
    nu = residuals.gaussian.likelihood.noise.nu
    for _ in range(int(np.clip(n // 8, 1, _MOST_OUTLIERS))):
        z = np.abs(rest.standardise(rest.pull)) * (True if nu is None else np.isinf(nu))
        if not z.any():
            break
        rest.set_aside(int(z.argmax()))
        freedom = rest.freedom
        chance = _CHANCE / (2 * n)
        scale = np.sqrt(rest.chi_squared / max(freedom, 1e-9))
        wild = freedom >= 1 and z.max() > scale * stats.t.isf(chance, freedom)
        if known:
            # Known noise sets the scale, unless the others show it to be understated.
            fits = freedom < 1 or rest.chi_squared < stats.chi2.isf(0.1, freedom)
            wild = z.max() > stats.norm.isf(chance) and (wild or (fits and freedom >= 1))
        else:
            # The estimated noise includes the outliers, but no wild value lies well within it.
            wild = wild and z.max() > 2
        count = len(rest.aside) if wild else count
    return rest.aside[:count]


def _refit_without(case: Case, residuals: Residuals, rows: list[int]) -> Residuals:
    """Wild values can drag the fit too far for one linear step to undo."""

    def without(own: Residuals) -> Residuals:
        for row in rows:
            own.set_aside(row)
        return own

    best = without(copy(residuals))
    for _ in range(3):
        try:
            moved = without(Residuals(case, best.refitted()))
        except ValueError:  # the simulator fails there
            break
        if not moved.chi_squared < best.chi_squared + 1:
            break
        best = moved
    return best


def _form_a_stretch(members: list[Measured], rows: list[int]) -> bool:
    """Whether most of them are neighbours, as where a simulator misses a feature."""
    pairs = [np.empty((2, 0), int), *(own.rows for m in members for own in m.neighbours[:1])]
    joined = np.isin(both := np.hstack(pairs), rows).all(axis=0)
    return len(np.unique(both[:, joined])) >= max(3, 0.6 * len(rows))


def _place(members: list[Measured], row: int) -> str:
    return next(own for own in members if row <= own.rows[-1]).describe(row)


def _report_outliers(
    case: Case, members: list[Measured], rest: Residuals, sd: np.ndarray, *, known: bool
) -> str:
    y = case.calibration.y
    values = rest.refitted()
    rows = rest.aside
    phrases = [
        f"{y[row]:.6g} in {_place(members, row)}, where the simulator gives "
        f"{rest.gaussian.mean[row]:.4g}"
        for row in rows
    ]
    without = values["theta"]
    now = case.theta.mean(axis=0)
    moves = np.abs(without - now) / np.where(sd > 0, sd, np.inf)
    j = int(moves.argmax())
    them = "it" if len(rows) == 1 else "them"
    effect = (
        f"Without {them}, {case.parameters.names[j]!r} would be about "
        f"{to_precision(without[j], sd[j])} and not {to_precision(now[j], sd[j])}, a move of "
        f"{moves[j]:.1f} sds. "
    ) * bool(sd.any())
    if not known and 0 < (left := np.sqrt(rest.chi_squared / max(rest.freedom, 1))) < 0.8:
        effect += f"The estimated noise is {1 / left:.1f} times what the others need. "
    return (
        f"{counted(len(rows), 'measurement')} of {len(y)} {'is' if len(rows) == 1 else 'are'} far "
        f"from what the others imply: {some(phrases)}. {effect}Check {them} against your "
        "records. Use NaN for a value that is wrong or was not measured, or give it a larger "
        "`noise_sd`. To have the model discount outliers, give `noise=pc.Noise(nu=4)`."
    )


class _Tests(NamedTuple):
    """Each test returns its evidence, or nothing. `known` says that no noise was estimated."""

    case: Case
    members: list[Measured]
    residuals: Residuals
    known: bool

    def size(self) -> str:
        """Whether the residuals are too large, over all or in one variable or experiment."""
        own = self.residuals
        n = len(self.residuals.pull)
        totals = [(own.chi_squared, max(own.freedom, 1))] + [(own.plain, n)] * (not own.aside)
        z = own.standardise(own.pull)
        misses = np.abs(own.residual)
        misses[own.aside] = 0
        in_sds = misses / own.noise_sd
        worst = int(in_sds.argmax())
        if any(_is_too_large(total, freedom, 2 / _CHANCE) for total, freedom in totals):
            rms = np.sqrt(np.mean(in_sds**2))
            ratio = np.sqrt(max(t / f for t, f in totals))
            allowed = f", which is {ratio:.3g} times what the whole model allows"
            return (
                f"The best fit misses by {rms:.3g} noise sds (root mean square)"
                f"{allowed * bool(ratio < 0.8 * rms)}, and most in {_place(self.members, worst)}: "
                f"{self.case.calibration.y[worst]:.6g} measured, "
                f"{own.gaussian.mean[worst]:.6g} simulated."
            )
        # Leave-one-out residuals are independent only where the noise outweighs all else.
        plain = own.precision * own.noise_sd**2
        groups = [g for g in self._groups() if np.all(np.abs(plain[g.rows] - 0.75) < 0.26)]
        for words, rows in sorted(groups, key=lambda g: -np.mean(z[g.rows] ** 2)):
            total = z[rows] @ z[rows]
            if total > 2 * len(rows) and _is_too_large(total, len(rows), 4 * len(groups) / _CHANCE):
                return f"The fit misses {words} by {np.sqrt(total / len(rows)):.2g} noise sds."
        return ""

    def correlation(self) -> str:
        """Whether neighbours' residuals are more alike than in data from the model."""
        own = self.residuals
        sets = [group for m in self.members for group in m.neighbours if group.rows.shape[1] >= 8]
        # Errors far below the stated noise do no harm, whatever their pattern.
        if not sets or own.freedom < 8 or own.chi_squared < 0.25 * own.freedom:
            return ""
        z = own.standardise(np.vstack([own.pull, own.simulate(_N_SIMULATED)]))
        limit = stats.t.isf(_CHANCE / len(sets), _N_SIMULATED - 1)
        for words, (a, b) in sets:
            sizes = np.sum(z[:, a] ** 2 + z[:, b] ** 2, axis=1) / 2 + 1e-300
            found = np.sum(z[:, a] * z[:, b], axis=1) / sizes
            first, *null = np.arctanh(0.999 * found)
            usual = float(found[1:].mean())
            if first > np.mean(null) + limit * np.std(null, ddof=1) and (
                found[0] > usual + _LEAST_CORRELATION
            ):
                return (
                    f"Neighbouring residuals {words} have a correlation of {found[0]:.2f}, where "
                    f"the model expects {usual:.2f}."
                )
        return ""

    def shape(self) -> str:
        """Whether the residuals follow a smooth curve, which may be lower than the noise."""
        sd = self.residuals.noise_sd
        tries = []
        for group, place in (axis for m in self.members for axis in m.axes()):
            for order in sorted({min(order, len(np.unique(place))) for order in _ORDERS}):
                waves = np.cos(np.pi * np.outer(place, np.arange(order)))
                tries.append((group, waves * sd[group.rows, None]))
        if (found := self._strongest(tries)) is None:
            return ""
        words, score = found
        return (
            f"The residuals of {words} follow a smooth pattern, "
            f"{np.sqrt(score.gain / score.freedom):.1f} times as strong as chance would make."
        )

    def conflict(self) -> str:
        """Whether one source, variable or experiment wants other parameters than the rest."""
        own = self.residuals
        case = self.case
        free = np.flatnonzero(case.free[: len(case.parameters)])
        # The last column is an offset.
        slopes = np.column_stack([own.slopes[:, free], np.ones(len(own.pull))])
        found = self._strongest([(group, slopes[group.rows]) for group in self._groups()])
        if found is None:
            return ""
        words, score = found
        # Under a misfit of all the data, every group is at odds with the rest, which says nothing.
        if own.chi_squared - score.gain > max(4 * own.freedom, score.gain):
            return ""
        k = int(np.abs(score.z).argmax())
        size = score.sizes[k]
        way = "higher" if score.sizes[k] > 0 else "lower"
        wish = f"an offset of {size:.2g} from"
        if k < len(free):
            size *= own.values["theta"][free[k]] if case.logged[free[k]] else 1
            wish = f"{case.parameters.names[free[k]]!r} about {abs(size):.2g} {way} than"
        return (
            f"The data disagree among themselves: {words} would have {wish} the rest, by "
            f"{abs(score.z[k]):.1f} standard errors."
        )

    def _strongest(self, tries: list[tuple[Group, np.ndarray]]) -> tuple[str, Score] | None:
        """Of some columns over each group, those that the mean most clearly lacks, if any."""
        own = self.residuals
        weights = np.sqrt(own.precision)
        z = own.standardise(own.pull)

        def promise(pair: tuple[Group, np.ndarray]) -> float:
            """As if the residuals were independent, which needs no solve."""
            (_, rows), columns = pair
            basis = np.linalg.qr(columns * weights[rows, None])[0]
            return (np.sum((z[rows] @ basis) ** 2) - basis.shape[1]) / np.sqrt(basis.shape[1])

        found = []
        for (words, rows), columns in sorted(tries, key=promise, reverse=True)[:_MOST_SOLVED]:
            padded = np.zeros((len(z), columns.shape[1]))
            padded[rows] = columns
            score = own.score(padded)
            if (chance := self._chance(score)) * len(tries) < _CHANCE:
                found.append((chance, -score.gain, words, score))
        return min(found, key=lambda row: row[:2])[2:] if found else None

    def _groups(self) -> list[Group]:
        """The sources, variables, categories and experiments that are not all of the data."""
        groups = []
        for own in self.members:
            groups += [Group(f"the source {own.member.name!r}", own.rows)]
            groups += own.variables() + own.categories()
            groups += [Group(own.name_experiment(rows), rows) for rows in own.experiments()]
        distinct = {group.rows.tobytes(): group for group in reversed(groups)}
        return [group for group in distinct.values() if len(group.rows) < len(self.residuals.pull)]

    def _chance(self, score: Score) -> float:
        """Of so large a gain, if the model is right."""
        own = self.residuals
        gain, freedom, *_ = score
        if not freedom or gain < _LEAST_GAIN * freedom:
            return 1.0
        chance = stats.chi2.sf(gain, freedom)
        spare = own.freedom - freedom
        if self.known or spare < 1:
            return float(chance)
        # An estimated noise has swollen to take the pattern in, so judge by what is left.
        left = max(own.chi_squared - gain, 1e-12 * gain) / spare
        return float(stats.f.sf(gain / freedom / left, freedom, spare))


def _is_too_large(total: float, freedom: float, odds: float) -> bool:
    return total > max(_LEAST_EXCESS**2 * freedom, stats.chi2.isf(1 / odds, freedom))
