"""Field measurements, checked and in one flat list."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.grids.index import Index
from pmcalib.data.grids.interpolation import conform
from pmcalib.data.points import Points
from pmcalib.data.reading.labelled import LabelledValues
from pmcalib.data.reading.per_value import read_sizes
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs
from pmcalib.data.tables.names import locate_names
from pmcalib.data.tables.table import Table
from pmcalib.likelihood.noise import Errors


@dataclass(frozen=True, eq=False)
class Measurements:
    """The core of `FieldData`.

    Attributes
    ----------
    y, variance : (measurements,)
        The variance is relative, unless `known_noise`.
    experiment, output : (measurements,) int
        Positions in `rows` and in `index`.
    blocks : sequence of (measurements, covariance)
        Sets whose errors are correlated.
    rows : (experiments,) int
        The user's number for each experiment that has a measurement.
    x : Table or None
        One row for each experiment.
    given : LabelledValues
        `y` as it was given, against which to read other arguments of its shape.
    n_rows : int
        How many rows the user gave, with those that have no measurement.
    labels : (experiments,) or None
        What a long table calls each experiment.
    captions : dict
        What plots call its inputs and outputs.
    """

    y: np.ndarray
    variance: np.ndarray
    experiment: np.ndarray
    output: np.ndarray
    blocks: Sequence[tuple[np.ndarray, np.ndarray]]
    rows: np.ndarray
    x: Table | None
    index: Index | None
    given: LabelledValues
    known_noise: bool
    n_rows: int
    labels: pd.Index | None = None
    captions: Mapping[str, str] = field(default_factory=dict)

    def describe(self, experiment: int) -> str:
        """An experiment, for a message."""
        if self.labels is None:
            return f"row {self.rows[experiment]}"
        return f"experiment {listing(self.labels[[experiment]])}"

    def read_sizes(self, value: TableLike, argument: str) -> np.ndarray:
        """A user's argument that is shaped like `noise_sd`, as `(measurements,)`."""
        return read_sizes(value, self.given, argument)[~np.isnan(self.given.values)]

    def locate(
        self, controls: Inputs | None, index: Index | None, *, by_variable: bool = False
    ) -> tuple[Points, Errors]:
        """Place the measurements among a source's inputs and outputs.

        `controls` is None for a source that takes whatever control inputs the field data have.
        With `by_variable`, noise that is to be estimated has a group for each output variable, in
        the order of `points.index.variables`.
        """
        if controls is None:
            controls = NO_INPUTS if self.x is None else Inputs.from_table(self.x, "x")
        if self.x is None and len(controls):
            raise ValueError(
                f"The runs have the control inputs {listing(controls.names)}, but the field data "
                "have no `x`. Give `FieldData` the value of each in each experiment."
            )
        if self.x is not None and not len(controls):
            raise ValueError(
                "The field data have `x`, but the runs have no control inputs. Give `Ensemble` "
                "its `x` too. If `x` is the position along a curve, pass it as `index`."
            )
        x = np.empty((len(self.rows), 0)) if self.x is None else controls.read(self.x, "x")
        points, cell = Points.distinct(controls, x, self.experiment, self.outputs_in(index))
        group = np.zeros(len(cell), dtype=int)
        if by_variable and not self.known_noise and points.index and points.index.variables:
            group = pd.factorize(points.index.labels)[0][cell]
        return points, Errors(cell, self.experiment, group, self.variance, self.blocks)

    def outputs_in(self, source: Index | None) -> Index | None:
        """The output of each measurement, in the source's terms."""
        measured = self.index
        if source is None:
            if measured is not None and len(measured) > 1:
                raise ValueError(
                    f"The field's `y` has {len(measured)} outputs per experiment, but the "
                    "simulator's output is scalar. Give a plain 1-D `y`; for replicates, repeat "
                    "the row of `x`."
                )
            return None
        if measured is None:
            if len(source) > 1:
                raise ValueError(
                    f"The field's `y` is 1-D, so it holds scalar experiments, but the simulator "
                    f"has {len(source)} outputs. For one curve, give `index` or pass `[y]`."
                )
            return source.take(self.output)
        known = source.variables
        if known and (not measured.rank or (measured.labels is None and len(known) > 1)):
            raise ValueError(
                f"The simulator has the output variables {listing(known)} on a grid, but the "
                "field's `y` does not. Give `y` as a dict by variable: of (experiments, outputs) "
                "arrays, or of single curves together with `index`."
            )
        if known and measured.variables and not self.given.named_variables:
            if len(measured.variables) != len(known):
                raise ValueError(
                    f"The field's `y` has {len(measured.variables)} unnamed variables, but the "
                    f"simulator has {listing(known)}. Give `y` as a dict by variable."
                )
            rename = np.vectorize(dict(zip(measured.variables, known, strict=True)).get)
            measured = replace(measured, labels=rename(measured.labels))
        if measured.positional:
            return conform(measured, source).take(self.output)
        if known and measured.variables:
            locate_names(measured.take(self.output).variables, known, "y")
        outputs = conform(
            measured.take(self.output), source, "y" if measured.rank == 0 else "index"
        )
        if source.positional:
            given = np.unique(measured.numeric().coordinates)
            if not np.array_equal(given, np.unique(source.coordinates)):
                warn(
                    "The runs or the simulator have no `index`, so the field's is read as column "
                    "numbers, counted from 0. Give them their `index` too; if column numbers are "
                    "what you mean, that is `np.arange(outputs)`."
                )
        return outputs
