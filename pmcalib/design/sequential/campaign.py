"""The runs of a sequential design: those that were given, those planned, and those made."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.messages import listing, type_of
from pmcalib.data.domain import Domain, covered_by
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.more_runs import output_order
from pmcalib.data.program import Program
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, with_log_scale
from pmcalib.data.tables.names import are_made_up, find_names
from pmcalib.design.child import Outcome
from pmcalib.design.dispatch import dispatch
from pmcalib.design.run import collect
from pmcalib.design.sequential.journal import Journal
from pmcalib.design.table import DesignTable, adapt
from pmcalib.emulators.direct.checks import read_sites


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
        self.given = given and _with_bounds(given, parameters)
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
        found = journal.read().items()
        self.outcomes = {r: o for r, o in found if not (retry_failed and isinstance(o, str))}

    def add(self, runs: pd.DataFrame) -> None:
        """DesignTable a batch."""
        names = list(runs)
        p = self.domain.parameters
        at = find_names(p.names, names)
        rest = runs.drop(columns=runs.columns[at])
        if are_made_up(tuple(rest)):  # the given runs had unnamed controls
            rest = rest.set_axis(self.controls.names, axis=1)
        x = self.controls.read(rest, "x") if len(self.controls) else np.empty((len(runs), 0))
        batch = np.hstack([x, runs.to_numpy()[:, at].astype(float)])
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

        plan = self.plan(len(self.batches))
        dispatch(
            adapt(self.program, self.controls),
            plan.x,
            plan.t,
            missing,
            record,
            executor=executor,
            timeout=timeout,
            singly=self._journal is not None,
            used=self._has_run,
        )
        self._has_run = True

    def plan(self, rounds: int) -> DesignTable:
        """The first batches as one design."""
        x, t = np.hsplit(np.vstack(self.batches[:rounds]), [len(self.controls)])
        return DesignTable(self.controls, self.domain.parameters, x.copy(), t.copy(), None)

    def attempts(self) -> np.ndarray:
        """Every run so far, whether or not it worked, through `Domain.encode`."""
        parts = [np.empty((0, len(self.controls) + len(self.domain.parameters))), *self.batches]
        if self.given is not None:
            runs = core(self.given)
            # Their sites need not be the field's, and count for little here.
            parts.append(np.hstack([np.tile(self.controls.low, (len(runs), 1)), runs.t]))
        return self.domain.encode(*np.hsplit(np.vstack(parts), [len(self.controls)]))

    def ensemble(self, rounds: int) -> Ensemble | None:
        """The given runs and those of the first batches. It warns of any that failed."""
        if not rounds:
            return self.given
        plan = self.plan(rounds)
        outcomes = [self.outcomes[row] for row in range(len(plan.t))]
        return collect(
            self.program, plan, outcomes, checkpointed=self._journal is not None, after=self.given
        )

    def so_far(self) -> Ensemble:
        """`ensemble`, with whatever has ended of a batch that was cut short."""
        plan = self.plan(len(self.batches))
        rows = sorted(self.outcomes)
        plan = replace(plan, x=plan.x[rows], t=plan.t[rows])
        outcomes = [self.outcomes[row] for row in rows]
        return collect(self.program, plan, outcomes, checkpointed=False, after=self.given)


def _with_bounds(given: Ensemble, parameters: Inputs) -> Ensemble:
    """A user's earlier runs, under the simulator's names, bounds and log scales."""
    runs = core(given)
    own = core(given).parameters
    if runs.sd is not None:
        raise ValueError(
            "`runs` has `y_sd`, which the simulator cannot give for new runs. Use `reality='mean'` "
            "in its place, or make the runs yourself from `propose_runs`."
        )
    at = find_names(parameters.names, own.names) if own.named else np.arange(len(parameters))
    if len(own) != len(parameters) or (at < 0).any():
        raise ValueError(
            f"`runs` has the parameters {listing(own.names)}, but the simulator has "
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
    result = wrap(
        Ensemble, replace(runs, domain=domain, t=t, tried=tried, bounded=parameters.names)
    )
    vars(result).update({key: own for key, own in vars(given).items() if key == "failures"})
    return result


def _find_controls(program: Program, field: FieldData, given: Ensemble | None) -> Inputs:
    """The field's control inputs, in the order and under the names that the simulator knows."""
    x = core(field).x
    if x is None:
        return read_sites(program, None)[0]
    controls, values = read_sites(program, x)
    if given is not None and program.controls is None and len(known := core(given).controls):
        # Nothing else says in which order the function takes them.
        controls = known
        values = known.read(x, "x")
    frame = controls.to_frame(values).iloc[:, program.order(controls)]
    named = controls.named or program.controls is not None
    frame = frame.set_axis(program.controls or frame.columns, axis=1)
    return replace(read_sites(program, frame)[0], named=named)
