"""One discrepancy for several sources, on the union of their sites and outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pmcalib.backend.compiled.join import join
from pmcalib.backend.runtime.messages import listing
from pmcalib.data.grids.index import Index
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.data.tables.names import find_names
from pmcalib.data.tables.table import read_table
from pmcalib.discrepancies.part import Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.layout import Layout, Values, pick_rows
from pmcalib.likelihood.stack import Stack


class Shared:
    """The sources' problems seen as one, for a part to bind to.

    Attributes
    ----------
    problem : Problem
        It has every source's measurements and noise groups.
    part : Part
        The caller sets it, once it has bound a discrepancy to `problem`.
    """

    part: Part

    def __init__(self, problems: Mapping[str, Problem]) -> None:
        own = list(problems.values())
        self._noise_names = [f"{name}::{p.noise_name}" for name, p in problems.items()]
        if (reason := why_unlike(problems)) is not None:
            raise ValueError(
                f"With `measurement_bias` the sources share one discrepancy, but {reason}. Give "
                "them the same kind of inputs and outputs, or leave `measurement_bias` out."
            )
        self._controls = common_controls(own)
        stack = Stack([p.noise for p in own], [p.points.site for p in own])
        points, cell = self._union([p.points for p in own], stack, None)
        self.problem = replace(
            own[0],
            points=points,
            noise=replace(stack.noise, cell=cell[stack.noise.cell]),
            y=np.concatenate([p.y for p in own]),
            residuals=np.hstack([p.residuals for p in own]),
        )

    def view(self, values: Values) -> Values:
        """The values, with the scale of every noise group under the one problem's name for it."""
        return {**values, self.problem.noise_name: join([values[n] for n in self._noise_names])}

    def layout(self, points: Sequence[Points], stack: Stack) -> Layout:
        """The part at the stacked `points`."""
        union, cell = self._union(points, stack, self.problem.points)
        return self.part.layout(union).at(pick_rows(cell, len(union))).seen_through(self.view)

    def _union(
        self, points: Sequence[Points], stack: Stack, kept: Points | None
    ) -> tuple[Points, np.ndarray]:
        order = np.argsort(np.concatenate(stack.cells))
        x = np.vstack([in_terms_of(self._controls, own)[own.site] for own in points])[order]
        indexes = [own.index for own in points if own.index is not None]
        index = Index.concatenate(indexes).take(order) if indexes else None
        return Points.distinct(self._controls, x, np.arange(len(x)), index, kept)


def why_unlike(problems: Mapping[str, Problem]) -> str | None:
    """How the sources' control inputs or outputs differ in kind, if they do."""
    (first, a), *others = ((name, problem.points) for name, problem in problems.items())
    for name, b in others:
        found = find_names(b.controls.names, a.controls.names)
        if sorted(found) != list(range(len(a.controls))) or any(
            (i in b.controls.levels) != (at in a.controls.levels) for i, at in enumerate(found)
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
