"""The density that a learned map is fitted to: the part of a posterior that concerns its variables.

PyMC unconstrains a bounded variable by a logit. The map sees the probit `u` instead, with
``logit = log Phi(u) - log Phi(-u)``, since a flat stretch of the posterior is then Gaussian.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.tensor import TensorType
from scipy.special import log_expit, log_ndtr, ndtri_exp

from pmcalib.backend.runtime.types import Tensor
from pmcalib.inference.flat import FlatPosterior, prior_spread
from pmcalib.inference.flow.anneal import Stage, anneal
from pmcalib.inference.flow.density_drops import safest
from pmcalib.inference.flow.map import LOG_ROOT_TWO_PI, Flow
from pmcalib.inference.start import Start, is_whitened
from pmcalib.inference.variables import free_parents, value_shape

#: Chosen by hand: beyond this many dimensions, importance sampling needs too many draws.
MOST_DIMENSIONS = 24
# Chosen by hand: this many more may be sampled along, though the map will not cover them.
_MOST_ALONG = 4
# Tempering begins this many times wider than the posterior looks at its mode, to find long arms.
# Chosen by hand: wider takes more stages.
_WIDER = 5.0
# As many starts as `pm.sample` tries by default.
_N_JITTERS = 10

#: From rows of unconstrained values, by variable, to whether they lie in the mode of interest.
type Basin = Callable[[Mapping[str, np.ndarray]], np.ndarray]


def can_map(rv: Tensor) -> bool:
    """Whether it is a plain continuous variable."""
    tensors = [out for out in rv.owner.outputs if isinstance(out.type, TensorType)]
    return tensors == [rv] and rv.dtype == "float64" and hasattr(rv.owner.op, "ndim_supp")


def count_values(model: pm.Model, variables: Collection[Tensor]) -> int:
    """The dimension of their unconstrained space."""
    return sum(int(np.prod(value_shape(model, rv))) for rv in variables)


class Target:
    """The posterior of some variables, with probits in place of logits.

    Other variables that share a term with them are held at their starts if they have any, and are
    otherwise sampled along. If there is no room for them, their terms are left out.

    Attributes
    ----------
    blocks : list of slice
        Each variable's coordinates.
    bounded : (coordinates,) bool
        Those that are probits.
    first : Flow
        The independent normals from which tempering begins.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Tensor],
        starts: Mapping[str, Start],
        basin: Basin | None,
    ) -> None:
        free = list(variables)
        terms = []
        for term in [*model.observed_RVs, *model.potentials, *model.free_RVs]:
            needed = free_parents(model, [term])
            more = [rv for rv in needed if rv not in free and not is_whitened(model, rv)]
            fits = (
                all(map(can_map, more))
                and count_values(model, free + more) <= MOST_DIMENSIONS + _MOST_ALONG
            )
            if fits and not set(needed).isdisjoint(free):
                free += more
                terms.append(term)
        terms = list(dict.fromkeys([*terms, *free]))
        self._posterior = FlatPosterior(model, terms=terms, free=free)
        self._variables = free
        self._basin = basin
        self.blocks = list(self._posterior.slices.values())
        self.bounded = self._find_bounded()
        self.first = self._first_flow(starts)

    def stages(self, blocks: Sequence[slice]) -> Iterator[Stage]:
        """Temper towards the posterior. Coordinates may change order only within `blocks`."""
        return anneal(self._log_density, self.first, blocks, self.bounded, np.random.default_rng(0))

    def learn(self) -> tuple[Flow, float]:
        """A flow, and the share of it that lies beyond density drops."""
        stages = deque(self.stages(self.blocks), maxlen=3)
        if not stages or stages[-1].power < 1:
            return stages[-1].flow if stages else self.first, 0.0
        return safest(self._log_density, stages, self.blocks, self.bounded)

    def can_start_from(self, flow: Flow) -> bool:
        """Whether the posterior has any density where samplers would start: about the median."""
        jitter = np.random.default_rng(0).uniform(-1, 1, (_N_JITTERS, len(self.bounded)))
        return bool(np.isfinite(self._log_density(flow.push(jitter))).any())

    def trial_order(self, count: int) -> list[Tensor]:
        """The first `count` variables, in the order of their last coordinates in a free flow."""
        order = self.first.order
        for stage in self.stages([slice(0, self.blocks[count - 1].stop), *self.blocks[count:]]):
            order = stage.flow.order
            if stage.power == 1:
                break
        places = [np.argsort(order)[block].max() for block in self.blocks[:count]]
        return [self._variables[i] for i in np.argsort(places)]

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        """`(rows,)`, for `points` that hold probits. Outside any basin it is -inf."""
        logits = points.copy()
        log_slopes = np.zeros(points.shape)
        y = points[:, self.bounded]
        low = log_ndtr(y)
        high = log_ndtr(-y)
        logits[:, self.bounded] = low - high
        log_slopes[:, self.bounded] = -(y**2) / 2 - LOG_ROOT_TWO_PI - low - high
        inside = np.ones(len(points), dtype=bool)
        if self._basin is not None:
            inside = self._basin({n: logits[:, at] for n, at in self._posterior.slices.items()})
        costs = np.full(len(points), np.inf)
        costs[inside] = self._posterior.costs(logits[inside])
        return log_slopes.sum(axis=1) - costs

    def _probits(self, logits: np.ndarray) -> np.ndarray:
        probits = -np.sign(logits) * ndtri_exp(log_expit(-np.abs(logits)))
        return np.where(self.bounded, probits, logits)

    def _find_bounded(self) -> np.ndarray:
        """The coordinates whose variable levels off in both directions."""
        posterior = self._posterior
        bounded = np.zeros(len(posterior.centre), bool)
        natural = posterior.evaluator(self._variables)
        for i, block in enumerate(self.blocks):
            points = np.tile(posterior.centre, (4, 1))
            points[:, block] = np.c_[[-80, -40, 40, 80]]
            ends = np.array([np.ravel(natural(point)[i]) for point in points])
            if ends.shape[1] == len(bounded[block]):
                with np.errstate(invalid="ignore"):
                    steps = np.abs(np.diff(ends, axis=0))
                    bounded[block] = steps[0] + steps[2] < 1e-9 * steps[1]
        return bounded

    def _first_flow(self, starts: Mapping[str, Start]) -> Flow:
        """Wide about each start, but no wider than the prior."""
        draws = self._probits(self._posterior.prior_draws(np.random.default_rng(0), 100))
        middle = np.median(draws, axis=0)
        widest = 1.1 * prior_spread(draws)
        mode = np.zeros(len(middle))
        sd = np.full(len(middle), np.nan)
        for name, block in self._posterior.slices.items():
            if name in starts:
                mode[block] = np.ravel(starts[name].centre)
                sd[block] = np.linalg.norm(starts[name].root, axis=1)
        sd = _WIDER * (self._probits(mode + sd) - self._probits(mode - sd)) / 2
        share = np.fmin(sd / widest, 1)
        mode = self._probits(mode)
        # A start far out in its prior keeps its place.
        pull = np.clip(middle - mode, -widest, widest)
        centre = np.where(np.isnan(sd), middle, mode + share**2 * pull)
        return Flow.independent(centre, share * widest, self.bounded)
