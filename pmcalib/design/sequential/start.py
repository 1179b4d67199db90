"""Runs that fill the prior, for the first round and for whenever a posterior cannot be trusted."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import rankdata

from pmcalib.data.tables.inputs import Inputs
from pmcalib.design.latin import draw_hypercube
from pmcalib.design.sequential.run_map import RunMap
from pmcalib.gp.subsets import spread_out

# Both chosen by hand. The draws that runs are picked from: more leave smaller gaps.
_N_DRAWS = 1000
# The outermost runs lie at this quantile, so that the emulator need not extrapolate.
_EDGE = 0.005


def fill_prior(
    run_map: RunMap, count: int, made: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """`count` runs. `made` holds any earlier ones, through `Domain.encode`.

    The first are a Latin hypercube in the prior's quantiles. Those of its rows that are not
    allowed, and all later runs, are the draws of the prior that lie farthest from the others.
    """
    moves = run_map.is_parameter
    draws = run_map.flat.prior_draws(rng, max(_N_DRAWS, 4 * count))
    draws = np.where(moves, draws, run_map.flat.centre)
    order = _site_order(run_map, rng)
    x, t = run_map.runs(draws, np.resize(order, len(draws)))
    allowed = run_map.allows(x, t)
    if allowed.sum() < count:
        obey = "" if run_map.constraint is None else " and obey `constraint`"
        raise ValueError(
            f"Only {allowed.sum()} of {len(draws)} draws of the prior lie within `bounds`{obey}. "
            "Narrow `priors` to where the simulator may be run."
        )
    x = x[allowed]
    t = t[allowed]
    chosen: list[int] = []
    if not len(made):
        points = _hypercube(draws[allowed], moves, count, rng)
        cube_x, cube_t = run_map.runs(points, np.resize(order, count))
        # Quantiles know nothing of how the parameters go together. Each may cost 2 in log prior,
        # as a normal one does at 2 sds.
        least = np.quantile(run_map.log_densities(draws[allowed])[0], 0.01) - 2 * moves.sum()
        kept = (run_map.log_densities(points)[0] >= least) & run_map.allows(cube_x, cube_t)
        x = np.vstack([cube_x[kept], x])
        t = np.vstack([cube_t[kept], t])
        chosen = list(range(kept.sum()))

    # Distances are between ranks, so that the runs follow the prior.
    ranks = rankdata(np.vstack([made, run_map.domain.encode(x, t)]), "min", axis=0)
    pool = ranks[len(made) :]
    distance = cdist(pool, ranks[: len(made) + len(chosen)]).min(axis=1, initial=np.inf)
    while len(chosen) < count:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, cdist(pool, pool[chosen[-1:]])[:, 0])
    return run_map.frame(x[chosen], t[chosen])


def _hypercube(
    draws: np.ndarray, moves: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` points, at quantiles of the `draws` in the entries `moves`."""
    size = int(moves.sum())
    cube = Inputs(tuple(map(str, range(size))), np.zeros(size), np.ones(size))
    ranks = draw_hypercube(count, cube, "maximin", rng).argsort(axis=0).argsort(axis=0)
    levels = np.linspace(_EDGE, 1 - _EDGE, count)
    points = np.tile(np.median(draws, 0), (count, 1))
    quantiles = np.quantile(draws[:, moves], levels, axis=0)
    points[:, moves] = np.take_along_axis(quantiles, ranks, axis=0)
    return points


def needed_sites(run_map: RunMap) -> np.ndarray:
    """The sites at the ends of each control input, and one for each category."""
    unit = run_map.member.problem.points.unit_x
    return np.unique(np.append(unit.argmin(axis=0), unit.argmax(axis=0))).astype(int)


def _site_order(run_map: RunMap, rng: np.random.Generator) -> np.ndarray:
    """All the sites, such that the first few span them."""
    unit = run_map.member.problem.points.unit_x
    if not unit.size:
        return np.zeros(1, dtype=int)
    needed = needed_sites(run_map)
    rest = spread_out(unit, len(unit), rng)
    return np.append(needed, rest[~np.isin(rest, needed)])
