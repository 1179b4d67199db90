"""Choose, among flows that fit about equally well, one that keeps a sampler away from cliffs.

Beyond a *cliff* the target has all but vanished, as it does where a thin ridge runs into a bound.
Fitting does not see how much of a flow lies there, and nor do the draws that it was fitted to. That
share differs a thousandfold between such flows, and only fresh draws can measure it.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pmcalib.inference.flow.anneal import Proposal, Stage, count_draws, refit
from pmcalib.inference.flow.map import Flow

#: With more than this share beyond a cliff, up to 0.1% of a sampler's usual draws diverge, and
#: chains seldom enter the narrow arms beside it.
SAFE = 1e-5
#: With more than this, even short steps do.
STEEP = 3e-4
# A fall in log density from which a sampler's usual step cannot recover. From a lesser one it
# mostly does.
_FALL = 100.0
_LESSER_FALL = 30.0
_LESSER_WEIGHT = 3e-3
# How much worse than the last flow another may fit, in mean log density, and how much safer it
# must then prove.
_WORSE = 0.15
_SAFER = 3.0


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
    least = share_beyond_cliffs(log_density, last.flow, rng)
    fit = last.weights @ best.log_density(last.points)
    others = _others(stages, blocks, bounded)
    while least > SAFE and (flow := next(others, None)):
        if last.weights @ flow.log_density(last.points) > fit - _WORSE:
            share = share_beyond_cliffs(log_density, flow, rng)
            if share < max(least / _SAFER, SAFE):
                best = flow
                least = share
    return best, least


def _others(
    stages: Sequence[Stage], blocks: Sequence[slice], bounded: np.ndarray
) -> Iterator[Flow]:
    """Earlier flows, and then new ones with one of the last coordinates at its block's head."""
    *earlier, last = stages
    yield from (stage.flow for stage in reversed(earlier) if stage.power == 1)
    late = [(block.start, at) for block in blocks for at in range(block.start + 1, block.stop)]
    late = [(start, at) for start, at in late if bounded[last.flow.order[at]]]
    for start, at in late[::-1][:3]:
        order = np.insert(np.delete(last.flow.order, at), start, last.flow.order[at])
        yield refit(last.points, np.log(last.weights + 1e-300), last.flow, order, bounded)


def share_beyond_cliffs(
    log_density: Callable[[np.ndarray], np.ndarray], flow: Flow, rng: np.random.Generator
) -> float:
    """By importance sampling, from the flow with heavier tails."""
    d = len(flow.order)
    proposal = Proposal(flow, np.zeros((1, d)), 3 * count_draws(d))
    own = flow.log_density(points := proposal.draw(rng))
    logs = own - proposal.log_intensity(points)
    gaps = log_density(points) - own
    if not (finite := np.isfinite(gaps)).any():
        return 0.0
    shares = np.exp(logs - logs.max())
    falls = np.median(gaps[finite]) - gaps[finite]
    counts = np.where(falls > _FALL, 1, _LESSER_WEIGHT * (falls > _LESSER_FALL))
    return float(shares[finite] @ counts / shares.sum())
