"""What makes a posterior as wide as it is.

With slopes `G` and the measurements' covariance `C`, the posterior's precision is about
``G' C^-1 G`` plus the prior's. Taking a part out of `C` shows what that part costs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmcalib.analysis.diagnosis.context import DiagnosticContext, posterior_root
from pmcalib.analysis.diagnosis.convergence import rhat_and_ess
from pmcalib.analysis.diagnosis.report import Finding, some
from pmcalib.analysis.diagnosis.units import marginal_information, unit_moves
from pmcalib.backend.runtime.messages import listing

# The draws at which the model is linearised. Each costs a Jacobian and a few solves.
_N_DRAWS = 16
# Each unit of a varying parameter may cost a solve.
_N_WITH_UNITS = 3
# The emulator dominates if it widens one parameter, or all directions on average, this much.
_MOST_WIDENING = 2.0
_MOST_MEAN_WIDENING = 1.55
# A parameter is weakly identified if its sd is still this share of its prior's,
_HARDLY_NARROWER = 0.7
# or the lesser share if the prior sets most of its variance. Or if a discrepancy widens it so much.
_NARROWER = 0.25
_MIMICKED = 2.0
# The measurements respond to a parameter whose prior moves them by this many noise sds in all.
_FELT = 2.0


class Spread(NamedTuple):
    """The linearised posterior of `scaled` theta at each of a few draws."""

    #: `(draws, parameters, parameters)`.
    covariance: np.ndarray
    #: `(parameters,)`: the part of the mean variance that grows with the prior's.
    from_prior: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return np.diagonal(self.covariance.mean(axis=0))

    def beside(self, other: "Spread") -> tuple[np.ndarray, float]:
        """How many times as wide it is: in each parameter, and over all principal axes."""
        free = other.variance > 0
        each = np.sqrt(np.divide(self.variance, other.variance, np.ones(len(free)), where=free))
        logs = []
        for matrix, base in zip(self.covariance, other.covariance, strict=True):
            sd = np.sqrt(np.diag(base)[free])
            matrix = matrix[np.ix_(free, free)] / np.outer(sd, sd)
            base = base[np.ix_(free, free)] / np.outer(sd, sd)
            values, vectors = np.linalg.eigh(base)
            whiten = vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])
            logs.append(np.linalg.slogdet(whiten.T @ matrix @ whiten)[1] / max(1, whiten.shape[1]))
        return each, float(np.exp(np.mean(logs) / 2))


class Widths:
    """The posterior's width with all its parts, with an exact simulator, and with noise alone."""

    def __init__(self, context: DiagnosticContext) -> None:
        varies = context.calibration.varied
        self._context = context
        self._draws = context.spread_draws(_N_WITH_UNITS if varies else _N_DRAWS)
        self._slopes = [context.slopes(values) for values in self._draws]
        self._units = [unit_moves(context.calibration, values) for values in self._draws]
        calibration = context.calibration
        count = len(context.parameters)
        others = [k for k, name in enumerate(calibration.part_names) if name != "simulator"]
        self.whole = self.spread({})
        self.exact = (
            self.spread(dict.fromkeys(context.simulators, 0.0))
            if context.is_emulated
            else self.whole
        )
        self.noise = self.exact
        if others:
            self.noise = self.spread(dict.fromkeys(context.simulators + others, 0.0), trend=False)
        noise_sd = context.noise_sd(self._draws[0])[:, None]
        #: How far each parameter moves the measurements over its prior, in noise sds.
        self.reach = np.sqrt(
            np.mean([np.sum((slopes / noise_sd) ** 2, axis=0) for slopes in self._slopes], axis=0)
            * np.sum(context.prior_root**2, axis=1)
        )[:count]

    def spread(self, factors: Mapping[int, float], *, trend: bool = True) -> Spread:
        """With some layouts' variances scaled, and with or without a sampled trend."""
        context = self._context
        count = len(self._context.parameters)
        root = context.prior_root
        covariances = []
        from_prior = []
        for values, slopes, units in zip(self._draws, self._slopes, self._units, strict=True):
            moves = slopes @ root if trend else slopes[:, :count] @ root[:count]
            narrowed = posterior_root(
                marginal_information(context.gaussian(values, factors), moves, units)
            )
            theta = root[:count] @ narrowed
            covariances.append(theta @ theta.T)
            from_prior.append(np.sum((theta @ narrowed.T) ** 2, axis=1))
        return Spread(np.array(covariances), np.mean(from_prior, axis=0))

    def table(self) -> pd.DataFrame:
        """A row for each parameter."""
        context = self._context
        count = len(self._context.parameters)
        theta = context.theta
        free = context.free[:count]
        mean = context.theta.mean(axis=0)
        sd = theta.std(axis=0) * free
        scaled_sd = context.scaled(theta).std(axis=0)
        if context.is_point:
            scaled_sd = np.sqrt(self.whole.variance)
            sd = scaled_sd * np.where(context.logged[:count], mean, 1)
        prior_sd = np.linalg.norm(context.prior_root[:count], axis=1)
        blank = np.where(prior_sd > 0, 0, np.nan)
        whole = self.whole.variance + blank
        exact = np.minimum(self.exact.variance / whole, 1)
        noise = np.minimum(self.noise.variance / whole, exact)
        rhat, ess = rhat_and_ess(theta.reshape(*context.posterior.shape, count))
        columns = {
            "mean": np.where(free, mean, theta[0]),
            "sd": sd,
            "prior_sd": context.prior[:, :count].std(axis=0) * free if context.proper else np.nan,
            "learned": np.clip(1 - scaled_sd / (prior_sd + blank), 0, 1)
            if context.proper
            else np.nan,
            "noise": noise,
            "emulator": 1 - exact,
            "discrepancy": exact - noise,
            "r_hat": rhat,
            "ess_bulk": ess,
        }
        return pd.DataFrame(columns, pd.Index(context.parameters.names, name="parameter"))


def check_emulator_width(context: DiagnosticContext, widths: Widths) -> list[Finding]:
    """Whether better runs would narrow the posterior much."""
    each, mean = widths.whole.beside(widths.exact)
    if each.max() < _MOST_WIDENING and mean < _MOST_MEAN_WIDENING:
        return []
    names = context.parameters.names
    order = np.argsort(-each)
    phrases = [f"{names[j]!r} {each[j]:.1f} times" for j in order if each[j] > 1.2]
    by_parameter = f" ({some(phrases)})" if phrases else ""
    message = (
        f"The emulator's error, more than the measurements, sets the width. The posterior is "
        f"{mean:.1f} times as wide as the simulator itself would make it, over all directions"
        f"{by_parameter}. Add runs near the posterior, {where_to_run(context)}, and fit the "
        "emulator again. `propose_runs` chooses them."
    )
    return [Finding("emulator_dominates", message)]


def where_to_run(context: DiagnosticContext) -> str:
    """Where further runs would help, as part of a sentence."""
    if context.is_point:
        return "around the estimate"
    low, high = np.quantile(context.theta, [0.005, 0.995], axis=0)
    left = (high - low) / context.parameters.width
    order = [j for j in np.argsort(left) if 0 < left[j] < 0.5][:3]
    ranges = [f"{context.parameters.names[j]} in [{low[j]:.4g}, {high[j]:.4g}]" for j in order]
    return f"at draws of theta ({', '.join(ranges)})" if ranges else "at draws of theta"


def check_identification(
    context: DiagnosticContext, widths: Widths, table: pd.DataFrame
) -> list[Finding]:
    """Which parameters the data say little about, and why."""
    names = context.parameters.names
    left = 1 - table["learned"].to_numpy()
    inflation = widths.exact.beside(widths.noise)[0]
    prior_led = widths.whole.from_prior > 0.5 * widths.whole.variance
    weak = (left > _HARDLY_NARROWER) | (prior_led & (left > _NARROWER))
    mimicked = inflation > _MIMICKED
    blurred = widths.whole.beside(widths.exact)[0] > _MOST_WIDENING
    unfelt = weak & ~mimicked & ~blurred & (widths.reach < _FELT)
    covariance = widths.whole.covariance.mean(axis=0)
    sentences = []
    if mimicked.any():
        parts = [
            name for name in dict.fromkeys(context.calibration.part_names) if name != "simulator"
        ]
        phrases = [f"{names[j]!r} {inflation[j]:.1f} times" for j in np.flatnonzero(mimicked)]
        sentences.append(
            f"The {' and '.join(parts).replace('_', ' ')} can mimic a change in theta, which "
            f"widens {some(phrases)}. More of the same measurements will hardly help: give "
            "`priors` what you know of the parameter or of the discrepancy's size, or measure "
            "another kind of output."
        )
    if unfelt.any():
        phrases = [f"{names[j]!r} ({min(left[j], 1):.0%})" for j in np.flatnonzero(unfelt)]
        sentences.append(
            f"The measurements hardly respond to {', '.join(phrases)}, where the percentage is "
            "how much of the prior's sd remains. Report the prior as the source of such a value, "
            "or measure something that depends on it: `pc.sobol_indices` shows what does."
        )
    rest = weak & ~mimicked & ~unfelt
    if rest.any():
        phrases = []
        for j in np.flatnonzero(rest):
            tie = np.abs(covariance[j]) / np.sqrt(np.diag(covariance) * covariance[j, j] + 1e-300)
            tie[j] = 0
            partners = [names[k] for k in np.argsort(-tie)[:2] if tie[k] > 0.4]
            cause = f", and trades off against {listing(partners)}" if partners else ""
            cause = ", through the emulator's error" if blurred[j] else cause
            phrases.append(f"{names[j]!r} keeps {left[j]:.0%} of its prior's sd{cause}")
        sentences.append(
            f"The data do not settle each parameter by itself: {some(phrases, 6)}. Use the joint "
            "draws and not the separate means, and add prior knowledge or another kind of "
            "measurement to tell them apart."
        )
    return [Finding("weakly_identified", " ".join(sentences))] if sentences else []
