"""Test the residuals: for their size, for patterns, and for disagreement among the data."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from pmcalib.analysis.diagnosis.arrangement import Arrangement, Subset, describe_place
from pmcalib.analysis.diagnosis.context import DiagnosticContext
from pmcalib.analysis.diagnosis.outliers import check_outliers
from pmcalib.analysis.diagnosis.report import Finding
from pmcalib.analysis.diagnosis.residuals import FALSE_ALARM, FitResiduals, Score, best_draw
from pmcalib.analysis.diagnosis.scatter import advise_on_scatter

# Long curves make trifles significant, so the residuals must also be this many times too large,
_LEAST_EXCESS = 1.2
# or this much too correlated,
_LEAST_CORRELATION = 0.2
# and a pattern must hold this many times its share of chi-squared.
_LEAST_GAIN = 3.0
# Only this many of the most promising patterns are tested, since each costs a solve.
_MOST_SOLVED = 6
# The data sets that are drawn from the model, to learn the correlation that it expects.
_N_SIMULATED = 64
# The fewest pairs of neighbours, and degrees of freedom, from which a correlation is judged.
_FEWEST_PAIRS = 8
# The numbers of cosines that make a smooth pattern.
_ORDERS = (4, 10)


def check_fit(context: DiagnosticContext, sd: np.ndarray) -> list[Finding]:
    """The findings `outliers` and `misfit`. `sd` is that of each parameter."""
    members = Arrangement.all(context.calibration)
    findings, rest = check_outliers(context, members, FitResiduals(context, best_draw(context)), sd)
    tests = _Tests(context, members, rest)
    size = tests.size()
    pattern = tests.correlation() or tests.shape()
    conflict = tests.conflict()
    if not (size or pattern or conflict):
        return findings

    has_part = any(name != "simulator" for name in context.calibration.part_names)
    sources = context.calibration.members
    steps = ["Plot the fit with `pc.plot_prediction`, and check units, order and `x`."]
    steps += advise_on_scatter(members, rest)
    if conflict:
        steps.append("Look for what was different in those measurements, or fit them apart.")
    if pattern or conflict:
        steps.append(
            f"If the simulator is at fault, {'allow a more flexible' if has_part else 'add a'} "
            "`discrepancy`."
        )
        if any(measured.may_be_autocorrelated for measured in members):
            steps.append(
                "If the errors are correlated along the index, give "
                "`noise=pc.Noise(autocorrelated=True)`, or `noise_cov` if you know how."
            )
        elif not any(source.noise.options.autocorrelated for source in sources):
            steps.append("If the errors are correlated, give `noise_cov`.")
    stated = context.noise_is_known or any(source.problem.field.known_noise for source in sources)
    if size and not stated:
        steps.append("If some experiments are noisier, group them with `pc.Noise(per_output=...)`.")
    elif size:
        steps.append(
            "If the noise may be larger than stated, leave out `noise_sd` to have it estimated"
            + ("." if pattern or conflict or has_part else ", or else add a `discrepancy`.")
        )
    if context.is_emulated:
        steps.append("To rule out the emulator, compare it with a new run at the posterior mean.")
    evidence = [words for words in (size, pattern, conflict) if words]
    verdict = "The model does not describe the data, so theta may be wrong by many of its sds."
    return [*findings, Finding("misfit", " ".join([verdict, *evidence, *steps]))]


class _Tests(NamedTuple):
    """Each test returns its evidence, or nothing."""

    context: DiagnosticContext
    members: list[Arrangement]
    residuals: FitResiduals

    def size(self) -> str:
        """Whether the residuals are too large, over all or in one variable or experiment."""
        residuals = self.residuals
        n = len(self.residuals.pull)
        totals = [(residuals.chi_squared, max(residuals.freedom, 1))]
        if not residuals.aside:
            totals.append((residuals.plain, n))
        z = residuals.standardise(residuals.pull)
        misses = np.abs(residuals.residual)
        misses[residuals.aside] = 0
        in_sds = misses / residuals.noise_sd
        worst = int(in_sds.argmax())
        if any(_is_too_large(total, freedom, 2 / FALSE_ALARM) for total, freedom in totals):
            rms = np.sqrt(np.mean(in_sds**2))
            ratio = np.sqrt(max(t / f for t, f in totals))
            allowed = ""
            if ratio < 0.8 * rms:
                allowed = f", which is {ratio:.3g} times what the whole model allows"
            return (
                f"The best fit misses by {rms:.3g} noise sds (root mean square)"
                f"{allowed}, and most in {describe_place(self.members, worst)}: "
                f"{self.context.calibration.y[worst]:.6g} measured, "
                f"{residuals.gaussian.mean[worst]:.6g} simulated."
            )
        # Leave-one-out residuals are independent only where the noise outweighs all else. There
        # their precision is from half of that of the noise to all of it.
        plain = residuals.precision * residuals.noise_sd**2
        groups = [g for g in self._groups() if np.all(np.abs(plain[g.rows] - 0.75) < 0.26)]
        for words, rows in sorted(groups, key=lambda g: -np.mean(z[g.rows] ** 2)):
            total = z[rows] @ z[rows]
            if total > 2 * len(rows) and _is_too_large(
                total, len(rows), 4 * len(groups) / FALSE_ALARM
            ):
                return f"The fit misses {words} by {np.sqrt(total / len(rows)):.2g} noise sds."
        return ""

    def correlation(self) -> str:
        """Whether neighbours' residuals are more alike than in data from the model."""
        residuals = self.residuals
        sets = [
            group
            for m in self.members
            for group in m.neighbours
            if group.rows.shape[1] >= _FEWEST_PAIRS
        ]
        # Errors far below the stated noise do no harm, whatever their pattern.
        if (
            not sets
            or residuals.freedom < _FEWEST_PAIRS
            or residuals.chi_squared < 0.25 * residuals.freedom
        ):
            return ""
        z = residuals.standardise(np.vstack([residuals.pull, residuals.simulate(_N_SIMULATED)]))
        limit = stats.t.isf(FALSE_ALARM / len(sets), _N_SIMULATED - 1)
        for words, (a, b) in sets:
            sizes = np.sum(z[:, a] ** 2 + z[:, b] ** 2, axis=1) / 2 + 1e-300
            correlations = np.sum(z[:, a] * z[:, b], axis=1) / sizes
            # Fisher's transform makes the simulated correlations about normal.
            first, *null = np.arctanh(0.999 * correlations)
            usual = float(correlations[1:].mean())
            if first > np.mean(null) + limit * np.std(null, ddof=1) and (
                correlations[0] > usual + _LEAST_CORRELATION
            ):
                return (
                    f"Neighbouring residuals {words} have a correlation of {correlations[0]:.2f}, "
                    f"where the model expects {usual:.2f}."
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
        strongest = self._strongest(tries)
        if strongest is None:
            return ""
        words, score = strongest
        return (
            f"The residuals of {words} follow a smooth pattern, "
            f"{np.sqrt(score.gain / score.freedom):.1f} times as strong as chance would make."
        )

    def conflict(self) -> str:
        """Whether one source, variable or experiment wants other parameters than the rest."""
        residuals = self.residuals
        context = self.context
        free = np.flatnonzero(context.free[: len(context.parameters)])
        # The last column is an offset.
        slopes = np.column_stack([residuals.slopes[:, free], np.ones(len(residuals.pull))])
        strongest = self._strongest([(group, slopes[group.rows]) for group in self._groups()])
        if strongest is None:
            return ""
        words, score = strongest
        # Under a misfit of all the data, every group is at odds with the rest, which says nothing.
        if residuals.chi_squared - score.gain > max(4 * residuals.freedom, score.gain):
            return ""
        k = int(np.abs(score.z).argmax())
        size = score.sizes[k]
        way = "higher" if score.sizes[k] > 0 else "lower"
        wish = f"an offset of {size:.2g} from"
        if k < len(free):
            size *= residuals.values["theta"][free[k]] if context.logged[free[k]] else 1
            wish = f"{context.parameters.names[free[k]]!r} about {abs(size):.2g} {way} than"
        return (
            f"The data disagree among themselves: {words} would have {wish} the rest, by "
            f"{abs(score.z[k]):.1f} standard errors."
        )

    def _strongest(self, tries: list[tuple[Subset, np.ndarray]]) -> tuple[str, Score] | None:
        """Of some columns over each group, those that the mean most clearly lacks, if any."""
        residuals = self.residuals
        weights = np.sqrt(residuals.precision)
        z = residuals.standardise(residuals.pull)

        def promise(pair: tuple[Subset, np.ndarray]) -> float:
            """As if the residuals were independent, which needs no solve."""
            (_, rows), columns = pair
            basis = np.linalg.qr(columns * weights[rows, None])[0]
            return (np.sum((z[rows] @ basis) ** 2) - basis.shape[1]) / np.sqrt(basis.shape[1])

        unlikely = []
        for (words, rows), columns in sorted(tries, key=promise, reverse=True)[:_MOST_SOLVED]:
            padded = np.zeros((len(z), columns.shape[1]))
            padded[rows] = columns
            score = residuals.score(padded)
            chance = self._chance(score)
            if chance * len(tries) < FALSE_ALARM:
                unlikely.append((chance, -score.gain, words, score))
        return min(unlikely, key=lambda row: row[:2])[2:] if unlikely else None

    def _groups(self) -> list[Subset]:
        """The sources, variables, categories and experiments that are not all of the data."""
        groups = []
        for measured in self.members:
            groups += [Subset(f"the source {measured.member.name!r}", measured.rows)]
            groups += measured.variables() + measured.categories()
            groups += [
                Subset(measured.name_experiment(rows), rows) for rows in measured.experiments()
            ]
        distinct = {group.rows.tobytes(): group for group in reversed(groups)}
        return [group for group in distinct.values() if len(group.rows) < len(self.residuals.pull)]

    def _chance(self, score: Score) -> float:
        """Of so large a gain, if the model is right."""
        residuals = self.residuals
        gain, freedom, *_ = score
        if not freedom or gain < _LEAST_GAIN * freedom:
            return 1.0
        chance = stats.chi2.sf(gain, freedom)
        spare = residuals.freedom - freedom
        if self.context.noise_is_known or spare < 1:
            return float(chance)
        # An estimated noise has swollen to take the pattern in, so judge by what is left.
        left = max(residuals.chi_squared - gain, 1e-12 * gain) / spare
        return float(stats.f.sf(gain / freedom / left, freedom, spare))


def _is_too_large(total: float, freedom: float, odds: float) -> bool:
    return total > max(_LEAST_EXCESS**2 * freedom, stats.chi2.isf(1 / odds, freedom))
