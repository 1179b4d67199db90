"""Choose a batch of runs from candidates about the posterior, and about what else is plausible."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pmcalib.design.sequential.errors import error_gps
from pmcalib.design.sequential.gain import Gain
from pmcalib.design.sequential.survey import Survey
from pmcalib.emulators.on_site.surrogate import OnSiteSurrogate
from pmcalib.emulators.source import Surrogate
from pmcalib.gp.subsets import spread_out

# The constants were chosen by hand; validation/sequential.py tests them. The time of a batch
# is in proportion to its candidates, to the draws that judge them, and to the sites.
_N_CANDIDATES = 400
_MOST_DRAWS = 64
_FEWEST_DRAWS = 12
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
) -> pd.DataFrame:
    """`count` runs, or fewer if there are no more that differ.

    Each is the best given those before it. The `plausible` draws count as much as the `posterior`
    for one run in four or, if `eager`, for three once a run gains the posterior little.
    """
    run_map = survey.run_map
    sites = np.arange(len(run_map.sites))
    n_candidates = max(_N_CANDIDATES, 4 * count)
    if isinstance(surrogate, OnSiteSurrogate):  # a run serves only its own site
        n_candidates = max(n_candidates, 8 * len(sites))
        entries_each = 1
    else:
        sites = _some_sites(survey, posterior[0], rng)
        entries_each = len(sites) * getattr(surrogate, "n_basis", 1)
    site, t = _candidates(survey, posterior, plausible, sites, n_candidates, rng)
    x = run_map.sites[site]
    if not len(t):
        return run_map.frame(x, t)

    affordable = _MOST_ENTRIES / (len(t) * entries_each + 1) / 2
    n_draws = int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
    near = rng.permutation(posterior)[:n_draws]
    far = rng.permutation(plausible)[:n_draws]
    values = run_map.values(np.vstack([near, far]))
    gains = []
    for gp in error_gps(surrogate, survey.calibration, run_map, values, sites):
        at = np.flatnonzero(np.isin(site, gp.sites) | (not gp.on_site))
        if len(at):
            thetas = run_map.thetas(values, gp.sites)
            gains.append((at, Gain(gp, run_map.sites[gp.sites], thetas, x[at], t[at])))

    # A failure teaches nothing, and the emulator is least sure just where runs fail.
    worth = survey.success(x, t) ** 4
    chosen: list[int] = []
    first_turn = int(rng.integers(4)) if count < 4 else 0  # small batches take turns
    for k in range(min(count, len(t))):
        near_gain = np.zeros(len(t))
        far_gain = np.zeros(len(t))
        for at, gain in gains:
            by_draw = gain()
            near_gain[at] += by_draw[: len(near)].mean(axis=0)
            far_gain[at] += by_draw[len(near) :].sum(axis=0) / max(len(far), 1)
        # Some runs must test the emulator at the posterior, however sure it is there.
        turn = (k + first_turn) % 4
        explore = turn == 3 or (eager and turn > 0 and np.max(near_gain * worth) < _LITTLE)
        total = near_gain + far_gain if explore else near_gain
        total = (total + 1e-300) * worth
        total[chosen] = -1
        best = int(total.argmax())
        chosen.append(best)
        for at, gain in gains:
            for position in np.flatnonzero(at == best):
                gain.take(int(position))
    return run_map.frame(x[chosen], t[chosen])


def _some_sites(survey: Survey, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Up to `_MOST_SITES`, spread over the controls and over any units' thetas at `point`."""
    run_map = survey.run_map
    sites = np.arange(len(run_map.sites))
    if len(sites) <= _MOST_SITES:
        return sites
    [t] = run_map.thetas(run_map.values(point[None]), sites)
    return spread_out(run_map.domain.encode(run_map.sites, t), _MOST_SITES, rng)


def _candidates(
    survey: Survey,
    posterior: np.ndarray,
    plausible: np.ndarray,
    sites: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The site and the parameters of up to `count` distinct runs that may be made."""
    run_map = survey.run_map
    near = _scatter(posterior, run_map.is_parameter, 2 * count, _STEPS, rng)
    far = _scatter(plausible, run_map.is_parameter, count, _STEPS[:3], rng)
    points = np.vstack([near, far])
    log_prior, log_others = run_map.log_densities(points)
    least_prior = run_map.log_densities(np.vstack([posterior, plausible]))[0].min()
    # A potential may stand for a hard constraint, so it gets no slack.
    least_others = run_map.log_densities(posterior)[1].min()
    likely = (log_prior >= least_prior - _SLACK) & (log_others >= least_others)
    likely &= np.isfinite(log_prior + log_others)
    site = rng.permutation(np.resize(sites, len(points)))
    x, t = run_map.runs(points, site)
    kept = np.flatnonzero(likely & survey.worth_trying(x, t))
    if len(kept) < count / 8:  # the posterior lies among failures, so the least bad must do
        kept = np.flatnonzero(likely & run_map.allows(x, t))
    kept = kept[np.unique(np.hstack([x, t])[kept], axis=0, return_index=True)[1]]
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
    moving = draws[:, moves]
    unit = moving / (moving.std(axis=0) + 1e-300)
    neighbours = np.argsort(cdist(unit, unit), axis=1)[:, : max(2, len(draws) // 3)]
    rows = rng.integers(len(draws), size=count)
    a, b = neighbours[rows, rng.integers(neighbours.shape[1], size=(2, count))]
    points = draws[rows]
    points[:, moves] += rng.choice(steps, (count, 1)) * (moving[a] - moving[b])
    return points
