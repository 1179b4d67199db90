"""Run a simulator over a design."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from numbers import Real

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.messages import counted, type_of, warn
from pmcalib.backend.runtime.parallel import as_executor, progress
from pmcalib.backend.runtime.types import Bounds, ExecutorLike, FilePath, IndexLike, TableLike
from pmcalib.data.domain import Domain
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.grids.index import Index
from pmcalib.data.more_runs import join_runs, with_failures
from pmcalib.data.program import Program
from pmcalib.data.simulator import Simulator
from pmcalib.data.tables.names import tidy
from pmcalib.design.checkpoint import Checkpoint
from pmcalib.design.child import Outcome
from pmcalib.design.dispatch import dispatch
from pmcalib.design.table import DesignTable, adapt


class _DesignRuns(Ensemble):
    """An `Ensemble` that knows which runs of its design failed, and why."""

    failures: pd.DataFrame


@announcing("Running the simulator")
def run_design(
    simulator: Simulator | Callable[..., object],
    design: TableLike,
    *,
    bounds: Bounds | None = None,
    index: IndexLike | None = None,
    log_scale: str | Iterable[str] | None = None,
    timeout: float | None = None,
    checkpoint: FilePath | None = None,
    retry_failed: bool = False,
    executor: ExecutorLike | None = None,
    progressbar: bool = True,
) -> _DesignRuns:
    """Run a simulator once for each row of a design.

    A run fails if it raises, returns NaN or passes the time limit. The others go on.

    Parameters
    ----------
    simulator : Simulator or callable
        A function is called as in `Simulator`, one run at a time: `fn(x, theta)` with `x` of shape
        `(1, controls)`. It returns a number, one row of outputs, or a dict of those by variable.
    design : table
        As from `latin_hypercube` or `on_site_design`. The columns named in `bounds` are the
        parameters. The others are the control inputs, in the order that `fn` gets them unless the
        `Simulator` names its `controls`.
    bounds, index
        As in `Simulator`, if `simulator` is a plain function.
    log_scale : list of str, optional
        As in `Ensemble`, if `simulator` is a plain function. A `Simulator` passes on its own.
    timeout : float, optional
        Seconds after which a run is killed, with any program that it started.
    checkpoint : path, optional
        A file that keeps each run as it ends. Called again with the same design, `run_design` does
        only the missing runs. It cannot tell that the simulator has changed: use a new file then.
    retry_failed : bool
        Whether to repeat the runs that the checkpoint records as failed.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        The default is a process for each local core, each with one BLAS thread.
    progressbar : bool

    Returns
    -------
    Ensemble
        The runs that worked, in the design's order. Its `failures` is a DataFrame of the other
        rows of the design, each with its `cause`.
    """
    program = as_program(simulator, bounds, index, log_scale)
    timeout = read_timeout(timeout)
    table = DesignTable.read(design, program, log_scale)
    executor = None if executor is None else as_executor(executor)
    with ExitStack() as stack:
        file = None
        outcomes = {}
        if checkpoint is not None:
            file = stack.enter_context(closing(Checkpoint(checkpoint, table.inputs, table.values)))
            outcomes = {r: o for r, o in file.read().items() if not (retry_failed and _failed(o))}
        missing = [row for row in range(len(table.t)) if row not in outcomes]
        advance = stack.enter_context(progress("Running", len(missing), show=progressbar))

        def record(ended: dict[int, Outcome]) -> None:
            if file is not None:
                file.write(ended)
            outcomes.update(ended)
            for _ in ended:
                advance()

        if missing:
            dispatch(
                adapt(program, table.controls),
                table.x,
                table.t,
                missing,
                record,
                executor=executor,
                timeout=timeout,
                singly=file is not None,
            )
    ordered = [outcomes[row] for row in range(len(table.t))]
    return collect(program, table, ordered, checkpointed=checkpoint is not None)


def _failed(outcome: Outcome) -> bool:
    return isinstance(outcome, str)


def read_timeout(timeout: object) -> float | None:
    """Check a user's `timeout`."""
    if timeout is None:
        return None
    if not (isinstance(timeout, Real) and float(timeout) > 0):
        raise ValueError(f"`timeout` is {timeout!r}. Give a positive number of seconds, or None.")
    # A timer cannot wait for ever, and 1e9 seconds are over 30 years.
    return None if float(timeout) > 1e9 else float(timeout)


def as_program(
    simulator: object, bounds: Bounds | None, index: IndexLike | None, log_scale: object
) -> Program:
    """Check a user's `simulator`, and the options that only a plain function takes."""
    if isinstance(simulator, Simulator):
        if bounds is not None or index is not None:
            raise TypeError("A `Simulator` has its own `bounds` and `index`. Leave them out here.")
        if log_scale is not None:
            raise TypeError("A `Simulator` has its own `log_scale`. Give it there, and not here.")
        return core(simulator)
    if not callable(simulator):
        raise TypeError(
            f"`simulator` is {type_of(simulator)}. Give a `Simulator` or a function "
            "`fn(x, theta)` as the first argument."
        )
    if bounds is None:
        raise TypeError(
            "`bounds` is missing. It says which columns of `design` are calibration parameters, "
            "as in bounds={'g': (6, 15)}."
        )
    return core(Simulator(simulator, bounds=bounds, index=index))


def collect(
    program: Program,
    table: DesignTable,
    outcomes: list[Outcome],
    *,
    checkpointed: bool,
    after: Ensemble | None = None,
) -> _DesignRuns:
    """The runs that worked, following any earlier ones. It warns of those that failed."""
    index, outcomes = _join_variables(program, outcomes)
    sizes = Counter(len(outcome) for outcome in outcomes if not _failed(outcome))
    size = len(index) if index is not None else max(sizes, key=sizes.__getitem__, default=1)
    causes = {
        row: str(outcome) if _failed(outcome) else f"returned {len(outcome)} outputs, not {size}"
        for row, outcome in enumerate(outcomes)
        if _failed(outcome) or len(outcome) != size
    }
    if len(causes) == len(outcomes) and after is None:
        retry = ", and pass `retry_failed=True`" if checkpointed else ""
        raise RuntimeError(
            f"All {counted(len(outcomes), 'run')} failed: {_summary(causes)}. `simulator` is "
            f"called as fn(x, theta), with `x` of shape (1, {len(table.controls)}) and `theta` of "
            f"shape ({table.t.shape[1]},). Mend it{retry}."
        )
    if causes:
        warn(
            f"{len(causes)} of {len(outcomes)} runs failed and are left out: {_summary(causes)}. "
            "The result's `failures` lists them."
        )
    worked = np.setdiff1d(np.arange(len(outcomes)), list(causes))
    parameters = program.parameters
    runs = None if after is None else core(after)
    if len(worked):
        y = np.array([outcomes[row] for row in worked])
        new = Ensemble(
            t=parameters.to_frame(table.t[worked]),
            x=table.x_table().take(worked) if len(table.controls) else None,
            y=y[:, 0] if index is None and size == 1 else y,
            index=index,  # type: ignore[arg-type]
            bounds=parameters.bounds,
            log_scale=table.log_scale,
        )
        runs = core(new) if runs is None else join_runs(runs, core(new))
    assert runs is not None
    runs = runs.captioned(program.captions)
    failed = list(causes)
    inputs = Domain(parameters, table.controls, index, parameters)
    result = wrap(_DesignRuns, with_failures(runs, table.x[failed], table.t[failed], inputs))
    result.failures = table.frame().iloc[failed]
    result.failures.insert(len(table.inputs), "cause", list(causes.values()), allow_duplicates=True)
    if (earlier := getattr(after, "failures", None)) is not None and len(earlier):
        result.failures = pd.concat([earlier, result.failures]) if failed else earlier.copy()
    return result


def _join_variables(
    program: Program, outcomes: list[Outcome]
) -> tuple[Index | None, list[Outcome]]:
    """The index, and each run as one row, if runs return variables. The usual ones are right."""

    def sizes(outcome: Outcome) -> dict[str, int]:
        parts = outcome if isinstance(outcome, dict) else {}
        return {tidy(name): len(part) for name, part in parts.items()}

    named = [sizes(outcome) for outcome in outcomes if isinstance(outcome, dict)]
    if not named:
        worked = [outcome for outcome in outcomes if not _failed(outcome)]
        if worked:  # this refuses an `index` by variable, which such runs cannot fit
            program.variables(worked[0], 1, program.parameters.centre)
        return program.index, outcomes
    counts = Counter(frozenset(kind.items()) for kind in named)
    returned = program.place(max(named, key=lambda kind: counts[frozenset(kind.items())]))

    def as_row(outcome: Outcome) -> Outcome:
        if isinstance(outcome, str):
            return outcome
        if not isinstance(outcome, dict) or sizes(outcome) != returned.sizes:
            return f"returned other variables than {dict(returned.sizes)}"
        return returned.join({tidy(name): part[None] for name, part in outcome.items()})[0]

    return returned.index, [as_row(outcome) for outcome in outcomes]


def _summary(causes: Mapping[int, str]) -> str:
    """Each kind of cause with its count, and its first row's whole message."""
    kinds: dict[str, list[int]] = {}
    for row, cause in causes.items():
        kinds.setdefault(cause.partition(":")[0], []).append(row)
    common = sorted(kinds.values(), key=len, reverse=True)[:4]
    return "; ".join(f"{len(rows)} {causes[rows[0]]} (first in row {rows[0]})" for rows in common)
