"""Choose a batch of runs from candidates about the posterior, and about what else is plausible."""

import numpy as np
from scipy.spatial.distance import cdist

from pmcalib.design.sequential.errors import error_gps
from pmcalib.design.sequential.gain import Gain
from pmcalib.design.sequential.survey import Survey
from pmcalib.emulators.on_site.surrogate import OnSiteSurrogate
from pmcalib.emulators.source import Surrogate
from pmcalib.gp.subsets import spread_out

_N_CANDIDATES = 400
_N_TARGETS = 64
_FEWEST_TARGETS = 12
_MOST_SITES = 64
# The most products of a GP, a draw, a site and a candidate.
_MOST_ENTRIES = 8e6
# Candidates are draws plus these multiples of the gap between two neighbours. A few runs
# beside the posterior fix the slopes across it far better than more runs within.
_STEPS = (0.0, 0.3, 0.7, 1.5, 3.0)
# How far a candidate's log prior may lie below that of every draw.
_SLACK = 2.0
# A gain, in nats, that is not worth a run while other regions wait.
_LITTLE = 0.2


def choose_batch(
    survey: Survey,
    surrogate: Surrogate,
    posterior: np.ndarray,
    plausible: np.ndarray,
    count: int,
    rng: np.random.Generator,
    *,
    eager: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The `x` and `t` of `count` runs, or of fewer if there are no more that differ.

    Each is the best given those before it. The `plausible` draws count as much as the `posterior`
    for one run in four or, if `eager`, for three once a run gains the posterior little.
    """
    region = survey.region
    sites = np.arange(len(survey.region.sites))
    on_site = isinstance(surrogate, OnSiteSurrogate)
    if len(sites) > _MOST_SITES and not on_site:
        sites = spread_out(region.member.problem.points.unit_x, _MOST_SITES, rng)
    wanted = max(_N_CANDIDATES, 4 * count, 8 * len(sites) * on_site)
    site, t = _candidates(survey, posterior, plausible, sites, wanted, rng)
    x = region.sites[site]
    if not len(t):
        return x, t

    size = len(t) * (1 if on_site else len(sites) * getattr(surrogate, "n_basis", 1)) + 1
    n_targets = int(np.clip(_MOST_ENTRIES / size / 2, _FEWEST_TARGETS, _N_TARGETS))
    near, far = (rng.permutation(own)[:n_targets] for own in (posterior, plausible))
    values = survey.space.evaluate(np.vstack([near, far]))[2]
    thetas = region.thetas(values)
    gains = []
    for gp in error_gps(surrogate, survey.density, region, values, sites):
        at = np.flatnonzero(np.isin(site, gp.sites) | (not gp.on_site))
        if len(at):
            gains.append((at, Gain(gp, region.sites, thetas, x[at], t[at])))

    # A failure teaches nothing, and the emulator is least sure just where runs fail.
    worth = survey.success(x, t) ** 4
    chosen: list[int] = []
    start = int(rng.integers(4)) * (count < 4)  # small batches take turns
    for k in range(min(count, len(t))):
        own, other = np.zeros((2, len(t)))
        for at, gain in gains:
            found = gain()
            own[at] += found[: len(near)].mean(axis=0)
            other[at] += found[len(near) :].sum(axis=0) / max(len(far), 1)
        # Some runs must test the emulator at the posterior, however sure it is there.
        turn = (k + start) % 4
        explore = turn == 3 or (eager and turn > 0 and np.max(own * worth) < _LITTLE)
        total = (own + explore * other + 1e-300) * worth
        total[chosen] = -1
        chosen.append(best := int(total.argmax()))
        for at, gain in gains:
            for position in np.flatnonzero(at == best):
                gain.take(int(position))
    return x[chosen], t[chosen]


def _candidates(
    survey: Survey,
    posterior: np.ndarray,
    plausible: np.ndarray,
    sites: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The site and the parameters of up to `count` distinct runs that may be made."""
    space = survey.space
    region = survey.region
    points = np.vstack(
        [
            _scatter(posterior, space.steers, 2 * count, _STEPS, rng),
            _scatter(plausible, space.steers, count, _STEPS[:3], rng),
        ]
    )
    prior, rest, values = space.evaluate(points)
    least_prior, least_rest = (own.min() for own in space.evaluate(posterior)[:2])
    if len(plausible):
        least_prior = min(least_prior, space.evaluate(plausible)[0].min())
    # A potential may stand for a hard constraint, so it gets no slack.
    likely = (prior >= least_prior - _SLACK) & (rest >= least_rest) & np.isfinite(prior + rest)
    site = rng.permutation(np.resize(sites, len(points)))
    t = region.thetas(values)[np.arange(len(points)), site]
    kept = np.flatnonzero(likely & survey.worth_trying(region.sites[site], t))
    if len(kept) < count / 8:  # the posterior lies among failures, so the least bad must do
        kept = np.flatnonzero(likely & region.allows(region.sites[site], t))
    kept = kept[np.unique(np.c_[region.sites[site], t][kept], axis=0, return_index=True)[1]]
    kept = rng.permutation(kept)[:count]
    return site[kept], t[kept]


def _scatter(
    draws: np.ndarray,
    moves: np.ndarray,
    count: int,
    steps: tuple[float, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """Points about the draws, which follow their ridges and keep to their separate modes."""
    if not len(draws):
        return draws
    own = draws[:, moves]
    unit = own / (own.std(axis=0) + 1e-300)
    neighbours = np.argsort(cdist(unit, unit), axis=1)[:, : max(2, len(own) // 3)]
    rows = rng.integers(len(own), size=count)
    a, b = neighbours[rows, rng.integers(neighbours.shape[1], size=(2, count))]
    points = draws[rows]
    points[:, moves] += rng.choice(steps, (count, 1)) * (own[a] - own[b])
    return points
