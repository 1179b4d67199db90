"""One discrepancy for several sources, on the union of their sites and outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import listing
from pmcalib.data.grids.index import Index
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.data.tables.names import find_names
from pmcalib.data.tables.table import read_table
from pmcalib.discrepancies.gasp.discrepancy import SGaSP
from pmcalib.discrepancies.part import Discrepancy, Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.layout import Layout, Values, pick_rows
from pmcalib.likelihood.stack import Stack
from pmcalib.model.member import Member, describe
from pmcalib.priors.declaration import Priors

# The default scaling of a shared S-GaSP, over the root of the number of points.
_SCALING = 100


@dataclass(frozen=True, eq=False)
class Shared:
    """A discrepancy that is bound to the sources' problems seen as one.

    Attributes
    ----------
    problem : Problem
        It has every source's measurements and noise groups.
    kind : str
        What a fingerprint records of it.
    noise_keys : sequence of str
        The name of each source's `noise_sd` or `noise_scale` among the calibration's values.
    """

    problem: Problem
    part: Part
    kind: str
    noise_keys: Sequence[str]

    @classmethod
    def bind(cls, members: Sequence[Member], discrepancy: Discrepancy) -> "Shared":
        """Check that the members are alike, and size the discrepancy by them all."""
        reason = why_unlike({member.name: member.problem for member in members})
        if reason is not None:
            raise ValueError(
                f"With `measurement_bias` the sources share one discrepancy, but {reason}. Give "
                "them the same kind of inputs and outputs, or leave `measurement_bias` out."
            )
        problems = [member.problem for member in members]
        stack = Stack([p.noise for p in problems], [p.points.site for p in problems])
        points, cell = _union(common_controls(problems), [p.points for p in problems], stack, None)
        problem = replace(
            problems[0],
            points=points,
            noise=replace(stack.noise, cell=cell[stack.noise.cell]),
            y=np.concatenate([p.y for p in problems]),
            residuals=np.hstack([p.residuals for p in problems]),
        )
        specification = core(discrepancy)
        if isinstance(discrepancy, SGaSP) and specification.scaling is None:
            specification = replace(specification, scaling=_SCALING * len(points) ** 0.5)
        keys = [member.key(member.problem.noise_name) for member in members]
        return cls(problem, specification.bind(problem), describe(discrepancy), keys)

    def declare(self, priors: Priors) -> None:
        """Declare the discrepancy's parameters. Only meanwhile has the noise its bare name."""
        name = self.problem.noise_name
        priors.values[name] = self.view(priors.values)[name]
        self.part.declare(priors)
        del priors.values[name]

    def view(self, values: Values) -> Values:
        """The values, with the scale of every noise group under the one problem's name for it."""
        return {**values, self.problem.noise_name: join([values[key] for key in self.noise_keys])}

    def layout(self, points: Sequence[Points], stack: Stack) -> Layout:
        """The discrepancy at the sources' stacked `points`."""
        measured = self.problem.points
        union, cell = _union(measured.controls, points, stack, measured)
        return self.part.layout(union).at(pick_rows(cell, len(union))).seen_through(self.view)


def _union(
    controls: Inputs, points: Sequence[Points], stack: Stack, kept: Points | None
) -> tuple[Points, np.ndarray]:
    """The distinct cells of all the sources, and which of them each cell of the `stack` is."""
    order = np.argsort(np.concatenate(stack.cells))
    x = np.vstack([in_terms_of(controls, cells)[cells.site] for cells in points])[order]
    indexes = [cells.index for cells in points if cells.index is not None]
    index = Index.concatenate(indexes).take(order) if indexes else None
    return Points.distinct(controls, x, np.arange(len(x)), index, kept)


def why_unlike(problems: Mapping[str, Problem]) -> str | None:
    """How the sources' control inputs or outputs differ in kind, if they do."""
    (first, a), *others = ((name, problem.points) for name, problem in problems.items())
    for name, b in others:
        columns = find_names(b.controls.names, a.controls.names)
        if sorted(columns) != list(range(len(a.controls))) or any(
            (i in b.controls.levels) != (at in a.controls.levels) for i, at in enumerate(columns)
        ):
            return (
                f"{first!r} has the control inputs [{listing(a.controls.names)}] and {name!r} has "
                f"[{listing(b.controls.names)}]"
            )
        kinds = [
            None if p.index is None else (p.index.rank, p.index.labels is None) for p in (a, b)
        ]
        if kinds[0] != kinds[1]:
            return f"{first!r} and {name!r} have different kinds of output"
    return None


def common_controls(problems: Sequence[Problem]) -> Inputs:
    """Control inputs that span the sites of all the problems, named as in the first."""
    first = problems[0].points.controls
    if not len(first):
        return NO_INPUTS
    frames = []
    for problem in problems:
        frame = problem.points.controls.to_frame(problem.points.x)
        frame.columns = [first.names[i] for i in find_names(list(frame), first.names)]
        frames.append(frame.astype({first.names[i]: str for i in first.levels}))
    table = read_table(pd.concat(frames, ignore_index=True), "x", categories=True)
    return replace(Inputs.from_table(table, "x"), named=first.named)


def in_terms_of(controls: Inputs, points: Points) -> np.ndarray:
    """The sites of `points`, with the columns and levels of `controls`."""
    return controls.read(points.controls.to_frame(points.x), "x") if len(controls) else points.x
