"""Runs that fill the prior, for the first round and for whenever a posterior cannot be trusted."""

import numpy as np
from scipy.spatial.distance import cdist

from pmcalib.data.tables.inputs import Inputs
from pmcalib.design.latin import draw_hypercube
from pmcalib.design.sequential.region import Region
from pmcalib.design.sequential.space import Space
from pmcalib.gp.subsets import spread_out

_N_DRAWS = 1000
# The outermost runs lie at this quantile, so that the emulator need not extrapolate.
_EDGE = 0.005


def fill_prior(
    space: Space, region: Region, count: int, made: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The `x` and `t` of `count` runs. `made` holds any earlier ones, through `Domain.encode`.

    The first are a Latin hypercube in the prior's quantiles. Those of its rows that are not
    allowed, and all later runs, are the draws of the prior that lie farthest from the others.
    """
    draws = space.draw(max(_N_DRAWS, 4 * count), rng)
    order = _site_order(region, rng)
    site = np.resize(order, len(draws))
    prior, _, values = space.evaluate(draws)
    t = region.thetas(values)[np.arange(len(draws)), site]
    allowed = region.allows(region.sites[site], t)
    if allowed.sum() < count:
        raise ValueError(
            f"Only {allowed.sum()} of {len(draws)} draws of the prior lie within `bounds`"
            + " and obey `constraint`" * (region.constraint is not None)
            + ". Narrow `priors` to where the simulator may be run."
        )
    sites = site[allowed]
    thetas = t[allowed]
    first = np.zeros(0, dtype=bool)
    if not len(made):
        points = _hypercube(draws[allowed], space.steers, count, rng)
        own_prior, _, values = space.evaluate(points)
        own_site = np.resize(order, count)
        own = region.thetas(values)[np.arange(count), own_site]
        # Quantiles know nothing of how the parameters go together.
        first = own_prior >= np.quantile(prior[allowed], 0.01) - 2 * space.steers.sum()
        first &= region.allows(region.sites[own_site], own)
        sites = np.append(own_site[first], sites)
        thetas = np.vstack([own[first], thetas])

    unit = np.vstack([*made, *region.domain.encode(region.sites[sites], thetas)])
    unit = np.column_stack([np.searchsorted(np.sort(own), own) for own in unit.T])
    known = len(made) + first.sum()
    chosen = list(range(first.sum()))
    pool = unit[len(made) :]
    distance = cdist(pool, unit[:known]).min(axis=1, initial=np.inf)
    while len(chosen) < count:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, cdist(pool, pool[chosen[-1:]])[:, 0])
    return region.sites[sites[chosen]], thetas[chosen]


def _hypercube(
    draws: np.ndarray, steers: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    size = int(steers.sum())
    cube = Inputs(tuple(map(str, range(size))), np.zeros(size), np.ones(size))
    ranks = draw_hypercube(count, cube, "maximin", rng).argsort(axis=0).argsort(axis=0)
    levels = np.linspace(_EDGE, 1 - _EDGE, count)
    points = np.tile(np.median(draws, 0), (count, 1))
    quantiles = np.quantile(draws[:, steers], levels, axis=0)
    points[:, steers] = np.take_along_axis(quantiles, ranks, axis=0)
    return points


def needed_sites(region: Region) -> np.ndarray:
    """The sites at the ends of each control input, and one for each category."""
    unit = region.member.problem.points.unit_x
    return np.unique(np.append(unit.argmin(axis=0), unit.argmax(axis=0))).astype(int)


def _site_order(region: Region, rng: np.random.Generator) -> np.ndarray:
    """All the sites, such that the first few span them."""
    unit = region.member.problem.points.unit_x
    if not unit.size:
        return np.zeros(1, dtype=int)
    needed = needed_sites(region)
    rest = spread_out(unit, len(unit), rng)
    return np.append(needed, rest[~np.isin(rest, needed)])
