"""The least-squares fit that defines theta when a discrepancy is orthogonal.

    theta* minimises the sum over cells of  weight * (y - simulator(theta) - trend)^2

A cell's weight is its share of the box (`cell_shares`) over its noise variance, so the sum stands
for an integral over the controls and the index. It is not the likelihood's precision, which would
count replicates and include the discrepancy that this fit is to define.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, stats

from pmcalib.backend.runtime.messages import warn
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import Value
from pmcalib.data.domain import Domain
from pmcalib.discrepancies.orthogonal.shares import cell_shares
from pmcalib.discrepancies.orthogonal.tangent import Tangent, find_slopes, trend_features
from pmcalib.inference.flat import FlatPosterior, prior_spread
from pmcalib.inference.search import ModeSearch
from pmcalib.likelihood.marginals import marginals
from pmcalib.model.member import Member
from pmcalib.priors.declaration import Priors
from pmcalib.priors.theta import declare_theta

# These constants are chosen by hand. More starts would find rarer optima, and take longer.
_N_STARTS = 8
# A direction is left to the discrepancy if all of theta's range along it moves the fit by less than
# this share of the misfit. It is then an emulator's ripple, or a parameter that does nothing.
_FAINT = 0.01
# The least misfit of a noise group, as a share of that before calibration.
_LEAST_MISFIT = 1e-4
# How unlikely under the noise a misfit must be for a warning.
_RARE = 1e-4


class _Misfit:
    """One source's weighted squares, in which unknown noise has the size of what is left."""

    def __init__(self, member: Member, priors: Priors) -> None:
        self.member = member
        problem = member.problem
        noise = problem.noise
        self.points = problem.points
        fixed = member.view({**priors.fixed, "theta": priors.values["theta"]})
        self._layout = problem.source.exact_layout(self.points)
        self._typical = problem.source.typical_values()
        # Replicates make a cell more certain, but no more important.
        self._share = (cell_shares(self.points) / np.bincount(noise.cell))[noise.cell]
        self._known = fixed.get(problem.noise_name)
        self._before = np.broadcast_to(problem.noise_spread(), noise.n_groups) ** 2
        # `_averages`, `(groups, measurements)`, gives each noise group's mean square.
        groups = (noise.group == np.arange(noise.n_groups)[:, None]) * self._share
        self._counts = groups.sum(axis=1)
        self._averages = groups / noise.variance / self._counts[:, None]

        trend = member.parts["trend"].layout(self.points) if "trend" in member.parts else None
        self._y = problem.y
        #: `(cells, terms)`, of a trend whose coefficients are free.
        self.features = trend_features(None, len(self.points))
        if trend is not None and "trend_coefficients" in fixed:
            self._y = problem.y - np.asarray(trend.mean(trend.moments(fixed)))[noise.cell]
        elif trend is not None:
            self.features = trend_features(trend, len(self.points))
        root = np.sqrt(self._weights(self._before if self._known is None else self._known**2))
        basis = _orthonormal(self.features[noise.cell], root)
        self._trend = self.features[noise.cell] @ basis
        self._fit_trend = self._trend.T * root**2

    def _weights(self, variances: Value) -> np.ndarray:
        noise = self.member.problem.noise
        return self._share / noise.variance / np.ravel(variances)[noise.group]

    def residuals(self, theta: Value) -> Value:
        """Of the measurements, after the best trend. `theta` is the calibration's."""
        values = self._typical | {"theta": self.member.theta_map.select(theta)}
        mean = marginals(self._layout, len(self.points), values)[0]
        left = self._y - mean[self.member.problem.noise.cell]
        return left - self._trend @ (self._fit_trend @ left) if self._trend.size else left

    def cost(self, theta: Value) -> Value:
        """The negative log likelihood, at the best sizes of the noise."""
        squares = self._averages @ self.residuals(theta) ** 2
        if self._known is not None:
            return (self._counts * squares / self._known**2).sum() / 2
        return (self._counts * pt.log(squares / self._before + _LEAST_MISFIT**2)).sum() / 2

    def by_cell(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's weight, its residual, and that residual's variance if it were all noise."""
        left = self.residuals(theta)
        cell = self.member.problem.noise.cell
        estimated = self._averages @ left**2 + _LEAST_MISFIT**2 * self._before
        weights = self._weights(estimated if self._known is None else self._known**2)
        total = np.bincount(cell, weights)
        variance = np.bincount(cell, weights * self._share) / total**2
        return total, np.bincount(cell, weights * left) / total, variance


class BestFit:
    """Where the sources with an orthogonal discrepancy fit their data best, and their tangents.

    Parameters
    ----------
    members : sequence of Member
        Those sources.
    priors : Priors
        With everything declared.
    domain : Domain
        Of the whole calibration.
    """

    def __init__(self, members: Sequence[Member], priors: Priors, domain: Domain) -> None:
        misfits = [_Misfit(member, priors) for member in members]
        self._misfits = misfits
        self._names = domain.parameters.names
        with one_blas_thread():
            self.theta, ranges = _search(misfits, priors, domain)
        weights, left, variance = zip(
            *(misfit.by_cell(self.theta) for misfit in misfits), strict=True
        )
        self._weight, self._left, self._variance = map(np.concatenate, (weights, left, variance))
        root = np.sqrt(self._weight / len(self._weight))

        rows = np.split(np.arange(len(root)), np.cumsum([len(weight) for weight in weights])[:-1])
        places = [member.theta_map.columns for member in members]
        slopes = np.zeros((len(root), len(ranges)))
        steps = []
        for member, at, place in zip(members, rows, places, strict=True):
            problem = member.problem
            slopes[np.ix_(at, place)], step = find_slopes(
                problem.source, problem.points, self.theta[place]
            )
            steps.append(step)
        features = linalg.block_diag(*(misfit.features for misfit in misfits))
        least = _FAINT * float(np.linalg.norm(root * self._left))
        mixing = _mixing(slopes * ranges, features, root, least)
        mixing[: len(ranges)] *= ranges[:, None]
        # `(cells, directions)`, and what gives their least-squares coefficients.
        self._directions = np.hstack([slopes, features]) @ mixing
        self._reader = self._directions.T * root**2

        self._tangents = {}
        start = len(ranges)
        for misfit, at, place, step in zip(misfits, rows, places, steps, strict=True):
            terms = start + np.arange(misfit.features.shape[1])
            self._tangents[misfit.member.name] = Tangent(
                misfit.member.problem.source,
                self.theta[place],
                step,
                mixing[np.concatenate([place, terms])],
                self._reader[:, at],
                self._weight[at],
            )
            start += len(terms)

    def attach(self, member: Member) -> Member:
        """The member, with its tangent if it took part."""
        return replace(member, tangent=self._tangents.get(member.name))

    def check(self, modes: np.ndarray) -> None:
        """Warn if the posterior, with these modes of theta, is not about a least-squares fit."""
        count = len(self._reader)
        best = self._describe(self.theta)
        along = self._reader @ self._left
        covariance = self._reader * self._variance @ self._reader.T
        if count and along @ np.linalg.solve(covariance, along) > stats.chi2.isf(_RARE, count):
            warn(
                f"The bounds or priors hold theta at {best}, away from its least-squares fit. A "
                "discrepancy with `orthogonal=True` cannot make up the difference, so predictions "
                "will miss the data. Widen them, or leave `orthogonal` out."
            )
        for theta in modes:
            moved = (
                np.concatenate([misfit.by_cell(theta)[1] for misfit in self._misfits]) - self._left
            )
            across = moved - self._directions @ (self._reader @ moved)
            if self._weight @ across**2 > stats.chi2.isf(_RARE, len(theta)):
                warn(
                    f"The posterior has a mode at {self._describe(theta)}, but the least-squares "
                    f"fit is at {best}, and `orthogonal=True` holds only near there. Narrow "
                    "`bounds` or `priors` about that fit."
                )
                return

    def _describe(self, theta: np.ndarray) -> str:
        return ", ".join(f"{n}={value:.4g}" for n, value in zip(self._names, theta, strict=True))


def _search(
    misfits: Sequence[_Misfit], priors: Priors, domain: Domain
) -> tuple[np.ndarray, np.ndarray]:
    """The best theta under its priors, and the range of each parameter, which is 0 if fixed."""
    given = {name: priors.given(name) for name in ("theta", *domain.parameters.names)}
    given = {k: v for k, v in given.items() if v is not None and not priors.involves_user(v)}
    with pm.Model(model=None) as model:
        scratch = Priors(model, given, None, scratch=True)
        declare_theta(scratch, domain)
        theta = scratch.values["theta"]
        pm.Potential("squares", -sum(misfit.cost(theta) for misfit in misfits))
    objective = FlatPosterior(model, jacobian=False)
    theta_at = objective.evaluator([theta])
    if not model.free_RVs:
        theta = theta_at(objective.centre)[0]
        return theta, np.zeros(len(theta))
    search = ModeSearch(objective, np.random.default_rng(0), _N_STARTS)
    draws = search.draws
    point = objective.minimise(search.optima[0].point, prior_spread(draws) / 10).point
    return theta_at(point)[0], np.ptp([theta_at(draw)[0] for draw in draws], axis=0)


def _mixing(slopes: np.ndarray, features: np.ndarray, root: np.ndarray, least: float) -> np.ndarray:
    """What makes ``root * [slopes, features]`` orthonormal, without slopes smaller than `least`."""
    trend = _orthonormal(features, root)
    weighted = root[:, None] * slopes
    fixed = root[:, None] * features @ trend
    overlap = fixed.T @ weighted
    _, values, right = np.linalg.svd(weighted - fixed @ overlap, full_matrices=False)
    kept = values > max(least, 1e-7 * float(np.linalg.norm(weighted)))
    kept_slopes = right[kept].T / values[kept]
    return np.block(
        [
            [kept_slopes, np.zeros((len(kept_slopes), trend.shape[1]))],
            [-trend @ overlap @ kept_slopes, trend],
        ]
    )


def _orthonormal(features: np.ndarray, root: np.ndarray) -> np.ndarray:
    """What makes ``root * features`` orthonormal, whatever the units of its columns."""
    weighted = root[:, None] * features
    norms = np.linalg.norm(weighted, axis=0)
    norms[norms == 0] = 1
    _, values, right = np.linalg.svd(weighted / norms, full_matrices=False)
    kept = values > 1e-10
    return right[kept].T / values[kept] / norms[:, None]
