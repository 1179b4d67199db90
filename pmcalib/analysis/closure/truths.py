"""Choose the runs whose parameters serve as truths, so that they follow the prior."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph import graph_replace
from scipy import stats
from scipy.special import ndtri
from sklearn.linear_model import LogisticRegression

from pmcalib.backend.runtime.messages import counted, listing
from pmcalib.backend.runtime.rows import distinct_rows, split_by
from pmcalib.backend.runtime.types import Tensor
from pmcalib.data.runs import Runs
from pmcalib.data.sites import match_sites
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.variables import free_parents
from pmcalib.model.recipe import Recipe

# All chosen by hand. This many draws give a quantile of the prior to about 1%.
_N_PRIOR = 2000
# By default a fold has at most this many tests, which give a coverage of 90% to about 5 points.
_MOST_TESTS = 40
# By default a fit does without one in this many runs. More would test a poorer emulator.
_SPARED = 4
# With fewer runs that cover the field's sites than this, carrying other runs there says more.
_ENOUGH = 8
# The chance that truths which do follow the prior are said not to.
_FALSE_ALARM = 1e-3


@dataclass(frozen=True, eq=False)
class Truth:
    """One test's parameters.

    Attributes
    ----------
    theta : (parameters,)
    rows : (runs,) int
        Every run with these parameters. They are held out together.
    at_sites : (sites,) int or None
        Its run at each of the field's sites, unless it must be carried there.
    """

    theta: np.ndarray
    rows: np.ndarray
    at_sites: np.ndarray | None


class ThetaPrior:
    """The prior of theta, as draws.

    Attributes
    ----------
    names : (parameters,) str
    draws : (draws, parameters)
    free : (parameters,) bool
        Those that are not fixed.
    """

    def __init__(self, recipe: Recipe, rng: np.random.Generator) -> None:
        with pm.Model(model=None) as model:
            priors = recipe.declare(model, scratch=False)
        self._theta: Tensor = priors.values["theta"]
        self._units = {parameter.key: priors.values[parameter.key] for parameter in recipe.varied}
        behind = free_parents(model, [self._theta, *self._units.values()])
        flat = FlatPosterior(model, free=behind)
        points = flat.exact_prior_draws(rng, _N_PRIOR)
        if np.isnan(points).any():
            raise ValueError(
                "`priors` gives a parameter a prior that cannot be drawn from, such as `pm.Flat`, "
                "so no truths can represent it. Give a proper prior."
            )
        [self.draws] = flat.batch_evaluator([self._theta])(points)
        self.names = np.array(recipe.domain.parameters.names)
        self.free = np.ptp(self.draws, axis=0) > 0
        if not self.free.any():
            raise ValueError("`priors` fixes every parameter, so there is nothing to recover.")

    def draw_units(self, theta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The units of each `Varying` parameter about `theta`, with a spread from its prior."""
        if not self._units:
            return {}
        fixed = {self._theta: self._theta.type.filter_variable(theta)}
        units = graph_replace(list(self._units.values()), fixed)
        drawn = pm.draw(units, random_seed=rng, mode="FAST_COMPILE")
        return dict(zip(self._units, drawn, strict=True))

    def shares(self, theta: np.ndarray) -> np.ndarray:
        """For each free parameter, the share of the draws that lie below it."""
        pairs = zip(np.sort(self.draws, axis=0).T[self.free], theta.T[self.free], strict=True)
        return np.column_stack([np.searchsorted(*pair) for pair in pairs]) / len(self.draws)

    def weights(self, theta: np.ndarray) -> np.ndarray:
        """The prior's density over the design's at each row, which is 0 beyond the prior's draws.

        A design's density is unknown, so the ratio is the odds of a logistic regression between the
        two. Its features are the prior's normal scores, their squares and their distance from 0.
        """
        shares = self.shares(np.vstack([theta, self.draws]))
        half = 0.5 / len(self.draws)
        scores = ndtri(np.clip(shares, half, 1 - half))
        is_draw = np.arange(len(scores)) >= len(theta)
        covariance = np.atleast_2d(np.cov(scores[is_draw].T)) + 1e-6 * np.eye(scores.shape[1])
        distance = np.sum(scores.T * np.linalg.solve(covariance, scores.T), axis=0)
        kept = np.all((shares > 0) & (shares < 1), axis=1) & (distance <= distance[is_draw].max())
        weights = np.zeros(len(theta))
        inside = kept[~is_draw]
        if inside.any():
            features = np.column_stack([scores, scores**2, distance])
            classifier = LogisticRegression(solver="newton-cholesky")
            classifier.fit(features[kept], is_draw[kept])
            odds = classifier.decision_function(features[~is_draw][inside])
            weights[inside] = np.exp(odds - odds.max())
        return weights

    def misrepresented(self, theta: np.ndarray) -> list[str]:
        """The parameters for which these truths could not be draws from the prior."""
        chance = np.array([stats.kstest(share, "uniform").pvalue for share in self.shares(theta).T])
        return self.names[self.free][chance < _FALSE_ALARM / len(chance)].tolist()


def find_candidates(
    runs: Runs, sites: np.ndarray, prior: ThetaPrior, rng: np.random.Generator
) -> list[Truth]:
    """A truth for each distinct `t`. Fixed parameters take their fixed values."""
    first, group = distinct_rows(runs.t)
    site = np.zeros(len(runs), dtype=int)
    on_site = np.ones(len(runs), dtype=bool)
    if len(runs.controls):
        site, on_site = match_sites(runs.controls, sites, runs.x)
    if runs.has_gaps:  # a partial run cannot stand for the field data
        on_site &= np.isfinite(runs.outputs.read()).all(axis=1)
    thetas = np.where(prior.free, runs.t[first], prior.draws[0])
    unmoved = np.all(np.abs(thetas - runs.t[first]) <= 1e-9 * runs.parameters.width, axis=1)
    candidates = []
    for theta, rows, same in zip(thetas, split_by(group), unmoved, strict=True):
        at_sites = np.full(len(sites), -1)
        there = rng.permutation(rows[on_site[rows]])
        at_sites[site[there]] = there
        candidates.append(Truth(theta, rows, at_sites if same and at_sites.min() >= 0 else None))
    return candidates


def choose_truths(
    candidates: list[Truth],
    prior: ThetaPrior,
    n_tests: int | None,
    folds: int | None,
    rng: np.random.Generator,
    *,
    refit: bool,
    must_carry: bool,
) -> list[list[Truth]]:
    """The truths of each fit, in random order.

    Unless `refit`, the emulator is fitted already. With `must_carry`, no run gives a whole data
    set, wherever it was made.
    """
    total = len(candidates)
    whole = [c for c in candidates if c.at_sites is not None]
    if refit and total < 2 * _SPARED:
        raise ValueError(
            f"`runs` has only {counted(total, 'distinct value')} of `t`, so none can be spared. "
            f"A closure test needs at least {2 * _SPARED}."
        )
    if len(whole) >= min(_ENOUGH, total) and not must_carry:
        candidates = whole
    else:
        candidates = [Truth(c.theta, c.rows, None) for c in candidates]
    weights = prior.weights(np.array([c.theta for c in candidates]))
    usable = int(np.count_nonzero(weights))
    if not usable:
        raise ValueError(
            f"None of the runs lies within the prior of {listing(prior.names[prior.free])}, so "
            "none can be a truth. Widen `priors` or `bounds`, or add runs there."
        )
    if n_tests is None:
        # Unequal weights run out of likely runs early, and those that remain are not typical.
        effective = weights.sum() ** 2 / np.sum(weights**2)
        spare = (folds or 1) * (total // _SPARED) if refit else total
        plenty = usable if effective > 0.8 * usable else int(np.ceil(effective / 2))
        n_tests = min(_MOST_TESTS * (folds or 1), spare, plenty)
    elif n_tests > usable:
        raise ValueError(
            f"`n_tests` is {n_tests}, but only {usable} of the {total} distinct values of `t` can "
            "be truths: the others lie outside the prior or on its edge, or miss a field site. "
            "Lower it."
        )
    fewest = -(-n_tests // (total // 2)) if refit else 1
    if folds is not None and folds < fewest:
        raise ValueError(
            f"With folds={folds}, {n_tests} tests would take over half of the {total} distinct "
            f"values of `t` from a fit. Give at least {fewest} `folds`, or lower `n_tests`."
        )
    # The first to ring among exponential clocks are a weighted sample without replacement.
    with np.errstate(divide="ignore", over="ignore"):
        chosen = np.argsort(rng.standard_exponential(len(weights)) / weights)[:n_tests]
    parts = np.array_split(chosen, min(folds or fewest, n_tests))
    return [[candidates[i] for i in part] for part in parts]
