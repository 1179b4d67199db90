"""Choose, among flows that fit about equally well, one that keeps a sampler from density drops.

Beyond a *density drop* the target has all but vanished, as it does where a thin ridge runs into a
bound, and a sampler that steps there diverges. Fitting does not see how much of a flow lies there,
and nor do the draws that it was fitted to. That share differs a thousandfold between such flows,
and only fresh draws can measure it.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pmcalib.inference.flow.anneal import Proposal, Stage, count_draws, refit
from pmcalib.inference.flow.map import Flow

#: With more than this share beyond a drop, up to 0.1% of a sampler's usual draws diverge, and
#: chains seldom enter the narrow arms beside it.
SAFE = 1e-5
#: With more than this, even short steps do.
STEEP = 3e-4
# A drop in log density from which a sampler's usual step cannot recover.
_DROP = 100.0
# From a lesser one it mostly does, so that counts for little.
_LESSER_DROP = 30.0
_LESSER_WEIGHT = 3e-3
# How much worse than the last flow another may fit, in mean log density.
_WORSE = 0.15
# How many times safer it must then prove.
_SAFER = 3.0
# How many new orders are tried, each at the cost of a fit.
_MOST_ORDERS = 3


def safest(
    log_density: Callable[[np.ndarray], np.ndarray],
    stages: Sequence[Stage],
    blocks: Sequence[slice],
    bounded: np.ndarray,
) -> tuple[Flow, float]:
    """The last stage's flow or, unless that is `SAFE`, any much safer one. Also its share."""
    last = stages[-1]
    rng = np.random.default_rng(0)
    best = last.flow
    least = share_beyond_drops(log_density, last.flow, rng)
    fit = last.weights @ best.log_density(last.points)
    if least <= SAFE:
        return best, least
    for flow in _others(stages, blocks, bounded):
        if last.weights @ flow.log_density(last.points) > fit - _WORSE:
            share = share_beyond_drops(log_density, flow, rng)
            if share < max(least / _SAFER, SAFE):
                best = flow
                least = share
        if least <= SAFE:
            break
    return best, least


def _others(
    stages: Sequence[Stage], blocks: Sequence[slice], bounded: np.ndarray
) -> Iterator[Flow]:
    """Earlier flows, and then new ones with one of the last coordinates at its block's head."""
    *earlier, last = stages
    yield from (stage.flow for stage in reversed(earlier) if stage.power == 1)
    late = [(block.start, at) for block in blocks for at in range(block.start + 1, block.stop)]
    late = [(start, at) for start, at in late if bounded[last.flow.order[at]]]
    for start, at in late[::-1][:_MOST_ORDERS]:
        order = np.insert(np.delete(last.flow.order, at), start, last.flow.order[at])
        yield refit(last.points, np.log(last.weights + 1e-300), last.flow, order, bounded)


def share_beyond_drops(
    log_density: Callable[[np.ndarray], np.ndarray], flow: Flow, rng: np.random.Generator
) -> float:
    """The flow's mass where the target is far lower, against the flow, than it usually is.

    It is found by importance sampling, from the flow with heavier tails.
    """
    d = len(flow.order)
    proposal = Proposal(flow, np.zeros((1, d)), 3 * count_draws(d))
    points = proposal.draw(rng)
    log_flow = flow.log_density(points)
    log_weights = log_flow - proposal.log_intensity(points)
    gaps = log_density(points) - log_flow
    finite = np.isfinite(gaps)
    if not finite.any():
        return 0.0
    shares = np.exp(log_weights - log_weights.max())
    drops = np.median(gaps[finite]) - gaps[finite]
    counts = np.where(drops > _DROP, 1, _LESSER_WEIGHT * (drops > _LESSER_DROP))
    return float(shares[finite] @ counts / shares.sum())
