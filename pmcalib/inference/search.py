"""The search for a posterior's modes, by climbing from many starts.

The starts come from three places:

1. Draws of the prior, the most promising first.
2. A scan of theta, with the hyperparameters of the best optimum so far. A climb that begins with
   poor ones often leaves a narrow basin of theta, however good, before they have settled.
3. The values of theta about which an emulator's runs cluster.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from pymc.vartypes import discrete_types
from scipy.stats import qmc

from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.flat import FlatPosterior, Optimum, prior_spread
from pmcalib.inference.locate import locate
from pmcalib.inference.modes import LEAST_SHARE, Mode, are_separate, has_valley, laplace_root
from pmcalib.inference.variables import calibrations, free_parents, thetas

# For each start that is wanted: the draws of the prior, the values of theta that are scanned, and
# the best of those that are tried. Chosen by hand, so that together they cost less than a climb.
_DRAWN = 4
_SCANNED = 64
_TRIED = 4
# No mode is wider than this many of the prior's sds. Chosen by hand, to allow for few draws.
_WIDEST = 1.2
# A mode's width may make up for this much of its height, in logs. Chosen by hand: lower optima are
# not worth a Hessian.
_WIDER = 7.0
# A climb had converged if another from its end gains less than this, in log density. Chosen by
# hand: it is about half an sd.
_CONVERGED = 0.1
# Chosen by hand: each further climb has the scale of the last one's end, so few are needed.
_MOST_FURTHER_CLIMBS = 3
# Two climbs reached one optimum if the dip between them is less than this. Chosen by hand.
_SAME_OPTIMUM = 0.05


class ModeSearch:
    """Climbs from `n_starts` starts, and the modes among their ends.

    Parameters
    ----------
    rough : bool
        Whether a climb may stop well within an sd of its optimum.

    Attributes
    ----------
    optima : list of Optimum
        The end of every climb, the highest first.
    draws : (rows, size)
        Of the prior.
    widest : (size,)
        The greatest sd that a mode is given along each axis.
    is_parameter : (size,) bool
        The entries behind any calibration's theta, or all if the model has no calibration. The
        others are hyperparameters.
    """

    def __init__(
        self, posterior: FlatPosterior, rng: np.random.Generator, n_starts: int, rough: bool = True
    ) -> None:
        if any(rv.dtype in discrete_types for rv in posterior.free):
            raise ValueError("The model has discrete variables, which an optimiser cannot move.")
        self.posterior = posterior
        self.optima: list[Optimum] = []
        self._rng = rng
        self._rough = rough
        model = posterior.model
        self.is_parameter = posterior.mask(free_parents(model, thetas(model) or posterior.free))
        self.add_starts(n_starts)

    def add_starts(self, count: int) -> None:
        """Climb from this many more starts, and from any cluster of runs in a new basin."""
        posterior = self.posterior
        self.draws = posterior.prior_draws(self._rng, _DRAWN * count)
        self.widest = _WIDEST * prior_spread(self.draws)
        starts, steps = self._prior_starts()
        costs = np.array([cost for cost, _ in posterior.map(posterior, starts)])
        usable = np.flatnonzero(np.isfinite(costs))
        if not len(usable):
            raise ValueError(
                f"The model's density is zero, or has no gradient, at all {len(starts)} points "
                "tried. Check that the simulator gives finite values within `bounds`, and that "
                "`priors` allow such values."
            )
        # Half the starts are the most promising ones. The others lie in basins that those missed
        # or, failing that, are spread without prejudice.
        promising = usable[np.argsort(costs[usable])][: (count + 1) // 2]
        self.climb_from(starts[promising], steps)
        left = count - len(promising)
        left -= self._climb_new_basins(*self._scan(left), steps, most=left)
        self.climb_from(starts[[i for i in usable if i not in promising][:left]], steps)
        for theta, op in calibrations(posterior.model):
            self.climb_from_theta(theta, op.cluster_starts())

    def climb_from(self, starts: Iterable[np.ndarray], steps: np.ndarray | None = None) -> None:
        """Climb from these points. By default the steps are short, to stay in their basins."""
        steps = self.widest / 10 if steps is None else steps
        climb = partial(self.posterior.minimise, steps=steps, rough=self._rough)
        self.optima += self.posterior.map(climb, starts)
        self.optima.sort(key=lambda optimum: optimum.cost)

    def climb_from_theta(self, theta: Tensor, values: np.ndarray) -> None:
        """Climb from those `values` of `theta`, `(rows, parameters)`, that lie in a new basin."""
        if not len(values) or not self.is_parameter.any():
            return
        evaluate = self.posterior.batch_evaluator([theta])
        points = np.where(self.is_parameter, self.draws, self.optima[0].point)
        starts = locate(lambda rows: evaluate(rows)[0], self.is_parameter, values, points)
        steps = self._prior_starts()[1] / 10
        self._climb_new_basins(starts, self.posterior.costs(starts), steps, most=len(starts))

    def modes(self, least_share: float = LEAST_SHARE) -> list[Mode]:
        """The highest mode, and the separate ones that have this share of its mass."""
        modes = self._select(self.optima, least_share)
        for _ in range(_MOST_FURTHER_CLIMBS):
            if len(modes) == 1:
                break
            # A climb that stopped short is no mode: it may yet lead to one of the others.
            ends = [self.posterior.minimise(mode.point, mode.root, rough=True) for mode in modes]
            if all(end.cost > m.cost - _CONVERGED for m, end in zip(modes, ends, strict=True)):
                break
            ends.sort(key=lambda end: end.cost)
            self.optima = sorted(self.optima + ends, key=lambda optimum: optimum.cost)
            modes = self._select(ends, least_share)
        return modes

    def distinct_optima(self) -> list[tuple[Optimum, int]]:
        """Every local optimum, separate or not, with the number of climbs that reached it."""
        distinct: list[Optimum] = []
        counts: list[int] = []
        for optimum in self.optima:
            for k, known in enumerate(distinct):
                if not has_valley(self.posterior.cost, known, optimum, _SAME_OPTIMUM):
                    counts[k] += 1
                    break
            else:
                distinct.append(optimum)
                counts.append(1)
        return list(zip(distinct, counts, strict=True))

    def mode_at(self, optimum: Optimum) -> Mode:
        """The optimum with its Laplace approximation."""
        return Mode(*optimum, laplace_root(self.posterior, optimum.point, self.widest))

    def _select(self, optima: Sequence[Optimum], least_share: float) -> list[Mode]:
        best = self.mode_at(optima[0])
        modes = [best]
        for optimum in optima[1:]:
            if optimum.cost > best.cost + _WIDER - np.log(least_share):
                break
            if all(are_separate(self.posterior, mode, optimum, self.widest) for mode in modes):
                mode = self.mode_at(optimum)
                if mode.log_mass > best.log_mass + np.log(least_share):
                    modes.append(mode)
        return modes

    def _prior_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the draws as starts, `(rows, size)`, and a climb's steps, `(size,)`.

        Hyperparameters can have very wide priors, whose tails are hopeless places to start. So
        they stay within a step of the centre: a factor of e, or 1% of an untransformed prior.
        """
        posterior = self.posterior
        transforms = posterior.model.rvs_to_transforms
        is_transformed = posterior.mask(rv for rv in posterior.free if transforms[rv] is not None)
        spread = prior_spread(self.draws)
        short = np.where(is_transformed, np.minimum(spread, 1), spread / 100)
        starts = np.vstack([posterior.centre, self.draws])
        near = np.clip(starts, posterior.centre - short, posterior.centre + short)
        return np.where(self.is_parameter, starts, near), np.where(self.is_parameter, spread, short)

    def _scan(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The best points of an even scan of theta's prior, for `count` starts, and their costs."""
        columns = np.flatnonzero(self.is_parameter)
        if not count or not len(columns):
            return self.draws[:0], np.empty(0)
        levels = qmc.Halton(len(columns), rng=0).random(_SCANNED * count)
        points = np.tile(self.optima[0].point, (len(levels), 1))
        for column, level in zip(columns, levels.T, strict=True):
            points[:, column] = np.quantile(self.draws[:, column], level)
        costs = np.array(self.posterior.map(self.posterior.cost, points))
        best = np.argsort(costs)[: _TRIED * count]
        return points[best], costs[best]

    def _climb_new_basins(
        self, starts: np.ndarray, costs: np.ndarray, steps: np.ndarray, most: int
    ) -> int:
        """Climb from up to `most` of the starts, skipping known basins. Return how many."""
        count = 0
        for start, cost in zip(starts, costs, strict=True):
            if count < most and np.isfinite(cost) and self._is_new_basin(start, cost):
                self.climb_from([start], steps)
                count += 1
        return count

    def _is_new_basin(self, start: np.ndarray, cost: float) -> bool:
        """A start from which the way to the nearest optimum is all downhill lies in its basin."""
        scale = np.where(self.is_parameter, self.widest, np.inf)
        nearest = min(self.optima, key=lambda o: np.linalg.norm((o.point - start) / scale))
        between = (start + share * (nearest.point - start) for share in (0.5, 0.25, 0.75))
        return cost < nearest.cost or any(self.posterior.cost(at) > cost for at in between)
