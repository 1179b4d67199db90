"""The runs of a sequential design: those that were given, those planned, and those made."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.messages import listing, type_of
from pmcalib.data.domain import Domain, covered_by
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.more_runs import output_order
from pmcalib.data.program import Program
from pmcalib.data.runs import Runs
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, with_log_scale
from pmcalib.data.tables.names import are_made_up, find_names
from pmcalib.data.tables.outputs import Outputs
from pmcalib.design.child import Outcome
from pmcalib.design.dispatch import dispatch
from pmcalib.design.run import collect
from pmcalib.design.sequential.journal import Journal
from pmcalib.design.table import DesignTable, adapt
from pmcalib.emulators.direct.checks import read_sites

# The given runs whose `y_sd` a new run takes. Chosen by hand: one alone may be noisy itself, and
# many would blur how it varies.
_N_NEAREST = 3


class Campaign:
    """A simulator with its batches so far.

    Attributes
    ----------
    domain : Domain
        The simulator's inputs, in the order in which it takes them.
    batches : list of (runs, inputs)
    outcomes : dict
        By row, counted through all the batches.
    """

    def __init__(
        self,
        program: Program,
        field: FieldData,
        given: Ensemble | None,
        log_scale: str | Iterable[str] | None,
    ) -> None:
        if not isinstance(field, FieldData):
            raise TypeError(
                f"`field` is {type_of(field)}. Wrap the measurements in `FieldData(y=...)`."
            )
        if not isinstance(given, Ensemble | None):
            raise TypeError(
                f"`runs` is {type_of(given)}. Give an `Ensemble(t=..., y=...)`, or None."
            )
        controls = _find_controls(program, field, given)
        parameters, controls = with_log_scale(log_scale, program.parameters, controls)
        self.program = program
        self.given = None if given is None else _with_bounds(given, parameters)
        index = program.index
        measured = core(field).index
        if given is not None:
            known = core(given).index
            if index is not None and not (known and known.variables):
                output_order(index, known)  # refuses other outputs
            index = known
        elif measured is not None and (index is None or measured.variables):
            if index is None and measured.rank and not (measured.positional or measured.variables):
                raise ValueError(
                    "The field data place their outputs, but the simulator's have no `index`. "
                    "Give it one."
                )
            index = measured  # only a run can tell what the outputs are
        self.domain = Domain(parameters, controls, index, parameters)
        self.batches: list[np.ndarray] = []
        self.outcomes: dict[int, Outcome] = {}
        self._journal: Journal | None = None
        self._has_run = False

    def __len__(self) -> int:
        """The runs that count against the budget."""
        return len(self.given or ()) + sum(map(len, self.batches))

    @property
    def controls(self) -> Inputs:
        return self.domain.controls or NO_INPUTS

    def resume(self, journal: Journal, *, retry_failed: bool) -> None:
        """Take up what the file holds, and keep all that follows there."""
        self._journal = journal
        self.batches = journal.batches()
        self.outcomes = journal.read()
        if retry_failed:
            self.outcomes = {r: o for r, o in self.outcomes.items() if not isinstance(o, str)}

    def read(self, runs: pd.DataFrame) -> np.ndarray:
        """A batch, `(runs, inputs)`, from runs as an emulator names them."""
        names = list(runs)
        p = self.domain.parameters
        at = find_names(p.names, names)
        rest = runs.drop(columns=runs.columns[at])
        if are_made_up(tuple(rest)):  # the given runs had unnamed controls
            rest = rest.set_axis(self.controls.names, axis=1)
        x = self.controls.read(rest, "x") if len(self.controls) else np.empty((len(runs), 0))
        return np.hstack([x, runs.to_numpy()[:, at].astype(float)])

    def add(self, batch: np.ndarray) -> None:
        """Plan a batch."""
        if self._journal is not None:
            self._journal.add(len(self.batches), batch)
        self.batches.append(batch)

    def finish(
        self, executor: Executor | None, timeout: float | None, advance: Callable[[], None]
    ) -> None:
        """Make the runs that are planned and have no outcome."""
        missing = [row for row in range(sum(map(len, self.batches))) if row not in self.outcomes]
        if not missing:
            return

        def record(ended: dict[int, Outcome]) -> None:
            if self._journal is not None:
                self._journal.write(ended)
            self.outcomes.update(ended)
            for _ in ended:
                advance()

        table = self.table(len(self.batches))
        dispatch(
            adapt(self.program, self.controls),
            table.x,
            table.t,
            missing,
            record,
            executor=executor,
            timeout=timeout,
            singly=self._journal is not None,
            used=self._has_run,
        )
        self._has_run = True

    def table(self, rounds: int) -> DesignTable:
        """The first batches as one design."""
        x, t = np.hsplit(np.vstack(self.batches[:rounds]), [len(self.controls)])
        return DesignTable(self.controls, self.domain.parameters, x.copy(), t.copy(), None)

    def attempts(self, *more: np.ndarray) -> np.ndarray:
        """Every run so far, failed ones too, and `more` batches: through `Domain.encode`."""
        width = len(self.controls) + len(self.domain.parameters)
        parts = [np.empty((0, width)), *self.batches, *more]
        if self.given is not None:
            runs = core(self.given)
            # Their sites need not be the field's, and count for little here.
            parts.append(np.hstack([np.tile(self.controls.low, (len(runs), 1)), runs.t]))
        return self.domain.encode(*np.hsplit(np.vstack(parts), [len(self.controls)]))

    def ensemble(self, rounds: int) -> Ensemble | None:
        """The given runs and those of the first batches. It warns of any that failed."""
        if not rounds:
            return self.given
        table = self.table(rounds)
        outcomes = [self.outcomes[row] for row in range(len(table.t))]
        return self._collect(table, outcomes)

    def so_far(self) -> Ensemble:
        """`ensemble`, with whatever has ended of a batch that was cut short."""
        table = self.table(len(self.batches))
        rows = sorted(self.outcomes)
        table = replace(table, x=table.x[rows], t=table.t[rows])
        outcomes = [self.outcomes[row] for row in rows]
        return self._collect(table, outcomes)

    def _collect(self, table: DesignTable, outcomes: list[Outcome]) -> Ensemble:
        given = self.given
        gather = partial(collect, self.program, table, outcomes, checkpointed=bool(self._journal))
        if given is None or core(given).sd is None:
            return gather(after=given)
        runs = gather(after=_replaced(given, sd=None, ragged=None))
        return _replaced(runs, sd=_spread_sd(core(given), core(runs)))


def _with_bounds(given: Ensemble, parameters: Inputs) -> Ensemble:
    """A user's earlier runs, under the simulator's names, bounds and log scales."""
    runs = core(given)
    theirs = runs.parameters
    at = find_names(parameters.names, theirs.names) if theirs.named else np.arange(len(parameters))
    if len(theirs) != len(parameters) or (at < 0).any():
        raise ValueError(
            f"`runs` has the parameters {listing(theirs.names)}, but the simulator has "
            f"{listing(parameters.names)}. Give runs of the same simulator."
        )
    t = runs.t[:, at]
    failed = runs.domain.failed
    count = len(runs.controls)
    parameters.require_positive(t, "runs")
    if failed is not None:
        failed = np.hstack([failed[:, :count], failed[:, count + at]])
    covered = covered_by(parameters, t)
    domain = replace(runs.domain, parameters=parameters, covered=covered, failed=failed)
    tried = None if runs.tried is None else runs.tried[:, at]
    return _replaced(given, domain=domain, t=t, tried=tried, bounded=parameters.names)


def _replaced(runs: Ensemble, **changes: Any) -> Ensemble:
    """The runs and any `failures`, with other fields of their core."""
    result = wrap(type(runs), replace(core(runs), **changes))
    if hasattr(runs, "failures"):
        vars(result)["failures"] = runs.failures
    return result


def _spread_sd(given: Runs, runs: Runs) -> Outputs:
    """The `y_sd` of `runs`, which begin with the `given` ones.

    A simulator returns no sd, so a new run has the root mean square of the nearest given ones.
    """
    assert given.sd is not None
    known = np.where(np.isfinite(given.outputs.read()), given.sd.read(), np.nan)
    # An output that a run did not produce has no sd of its own.
    filled = np.where(np.isfinite(known), known, np.nan_to_num(np.fmax.reduce(known)))
    inputs = runs.unit_inputs()
    nearest = cdist(inputs[len(given) :], inputs[: len(given)]).argsort(axis=1)[:, :_N_NEAREST]
    sd = np.vstack([given.sd.read(), np.sqrt(np.mean(filled[nearest] ** 2, axis=1))])
    return Outputs(sd, np.arange(len(sd)))


def _find_controls(program: Program, field: FieldData, given: Ensemble | None) -> Inputs:
    """The field's control inputs, in the order and under the names that the simulator knows."""
    x = core(field).x
    if x is None:
        return read_sites(program, None)[0]
    controls, values = read_sites(program, x)
    if given is not None and program.controls is None and len(core(given).controls):
        # Nothing else says in which order the function takes them.
        controls = core(given).controls
        values = controls.read(x, "x")
    frame = controls.to_frame(values).iloc[:, program.order(controls)]
    named = controls.named or program.controls is not None
    frame = frame.set_axis(program.controls or frame.columns, axis=1)
    return replace(read_sites(program, frame)[0], named=named)
