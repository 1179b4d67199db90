"""The theta map under which each site has the parameters of its units.

Experiments at one `x` are then replicates only if they share their units, so a site is a pair of
controls and units. A trend or discrepancy is still a function of `x` alone: it sees *pooled* cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.types import Value
from pmcalib.data.grids.index import Index
from pmcalib.data.points import Points
from pmcalib.discrepancies.part import Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.emulators.source import PosteriorRegion, Source
from pmcalib.likelihood.layout import Layout, Values
from pmcalib.model.member import Member
from pmcalib.model.theta_map import ThetaMap
from pmcalib.model.varying.varied import Varied, sites_of


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitMap(ThetaMap):
    """At a site, a varied parameter is that of its unit: column `k` of `Points.unit` for the `k`th.

    Attributes
    ----------
    pooled : Points
        The measured cells without their units.
    pools_sites : bool
        Whether the likelihood should treat the units at one `x` together. That shrinks what they
        share to its rank, but would enlarge an emulator's error.
    mode : dict
        The values at the posterior's mode, once that is known.
    """

    pooled: Points
    pools_sites: bool = False
    mode: Values = field(default_factory=dict)

    def at_sites(self, points: Points, values: Values) -> Value:
        assert points.unit is not None
        axes = np.eye(len(self.columns))
        is_shared = 1 - axes[[parameter.position for parameter in self.varied]].sum(axis=0)
        theta = values["theta"] * is_shared
        for parameter, unit in zip(self.varied, points.unit.T, strict=True):
            column = values[parameter.key]
            # A graph is spared the indexing where it would change nothing.
            in_order = np.array_equal(unit, np.arange(len(parameter.labels)))
            if isinstance(column, np.ndarray) or not in_order:
                column = column[unit]
            theta = theta + column[:, None] * axes[parameter.position]
        return theta

    def layout(self, source: Source, points: Points, region: PosteriorRegion | None) -> Layout:
        if region is not None and self.mode:
            region = replace(region, theta=self.at_sites(points, self._typical(points)))

        def with_site_thetas(values: Values) -> Values:
            return {**values, "theta": self.at_sites(points, values)}

        return source.layout(points, region).seen_through(with_site_thetas)

    def pool(self, points: Points) -> tuple[Points, np.ndarray]:
        return Points.distinct(points.controls, points.x, points.site, points.index, self.pooled)

    def likelihood_sites(self, points: Points) -> np.ndarray:
        if not self.pools_sites:
            return points.site
        pooled, cell = self.pool(points)
        return pooled.site[cell]

    def centred_at(self, values: Values) -> "UnitMap":
        return replace(self, mode=values)

    def _typical(self, points: Points) -> Values:
        """The mode, with the median for each new unit. Those are numbered after the measured."""
        assert points.unit is not None
        typical = dict(self.mode)
        for parameter, count in zip(self.varied, points.unit.max(axis=0) + 1, strict=True):
            measured = typical[parameter.key]
            new = np.full(max(count - len(measured), 0), np.median(measured))
            typical[parameter.key] = np.append(measured, new)
        return typical


def with_units(
    members: Sequence[Member], varied: Sequence[Varied], shared: Part | None
) -> list[Member]:
    """The members, with a `UnitMap` for each that takes one of the `varied` parameters.

    `shared` is any discrepancy that they have in common.
    """
    ends = np.cumsum([0, *(len(member.problem.field.rows) for member in members)])
    result = []
    for i, member in enumerate(members):
        columns = member.theta_map.columns.tolist()
        taken = [
            replace(v, position=columns.index(v.position), unit=v.unit[ends[i] : ends[i + 1]])
            for v in varied
            if v.position in columns
        ]
        result.append(_split(member, taken, shared) if taken else member)
    return result


def _split(member: Member, varied: Sequence[Varied], shared: Part | None) -> Member:
    """The member whose experiments are replicates only within a unit."""
    problem = member.problem
    discrepancy = member.parts.get("discrepancy", shared)
    _require_possible(problem, discrepancy, len(varied[-1].labels))
    has_correlated_error = bool(problem.layout.terms or problem.noise.blocks)
    theta_map = UnitMap(
        member.theta_map.columns,
        member.theta_map.takes_all,
        varied,
        pooled=problem.points,
        pools_sites=discrepancy is not None and not has_correlated_error,
    )
    pooled = problem.points
    noise = problem.noise
    x = pooled.x[sites_of(problem)]
    unit = np.column_stack([parameter.unit for parameter in varied])
    index = None if pooled.index is None else pooled.index.take(noise.cell)
    points, cell = distinct_points(pooled, x, unit, noise.experiment, index)
    layout = theta_map.layout(problem.source, points, None)
    split = replace(problem, points=points, noise=replace(noise, cell=cell), layout=layout)
    return replace(member, noise=member.noise.with_cells_of(split), theta_map=theta_map)


def _require_possible(problem: Problem, discrepancy: Part | None, n_units: int) -> None:
    if reason := problem.source.why_one_theta():
        raise ValueError(f"`priors` has a `Varying` parameter, but {reason}")
    if discrepancy is None:
        return
    if discrepancy.orthogonal:
        raise ValueError(
            "`priors` has a `Varying` parameter, but `orthogonal=True` needs one best theta "
            "for all the experiments. Leave one of them out."
        )
    require_memory(
        64.0 * n_units**2,
        f"A discrepancy that ties together {n_units} units of a `Varying` parameter",
        "Group the experiments with `Varying(by=...)`, or leave the discrepancy out.",
    )


def distinct_points(
    like: Points, x: np.ndarray, unit: np.ndarray, row: np.ndarray, index: Index | None
) -> tuple[Points, np.ndarray]:
    """`Points.distinct`, for sites that differ if their units do. Those of `like` stay distinct."""
    both = np.hstack([x, unit])
    scales = np.hstack([like.x, np.zeros((like.n_sites, unit.shape[1]))])
    points, cell = Points.distinct(like.controls, both, row, index, replace(like, x=scales))
    x, unit = np.hsplit(points.x, [x.shape[1]])
    return replace(points, x=x.copy(), unit=unit.astype(int)), cell
