"""Put further runs in the terms of earlier ones, or of a fitted emulator."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.domain import Domain, covered_by
from pmcalib.data.grids.index import Index
from pmcalib.data.ragged.resample import RaggedRuns, is_line
from pmcalib.data.reading.labelled import LabelledValues
from pmcalib.data.runs import Runs, which_worked
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, pair_rows
from pmcalib.data.tables.names import find_names
from pmcalib.data.tables.outputs import Outputs
from pmcalib.data.tables.table import warn_of_near_twins


def conform_runs(runs: Runs, domain: Domain) -> Runs:
    """The runs with `domain`'s columns and scaling, on which a posterior's meaning depends."""
    runs = on_grid(runs, domain.index)
    controls = _with_levels(domain.controls or NO_INPUTS, runs.controls)
    x, t = read_inputs(runs, controls, domain.parameters)
    order = output_order(runs.index, domain.index)
    return replace(
        runs,
        domain=replace(domain, controls=controls),
        x=x,
        t=t,
        outputs=_stacked(runs.outputs.read()[:, order]),
        sd=None if runs.sd is None else _stacked(runs.sd.read()[:, order]),
        blocks=None,
        tried=None,
        ragged=None,
    )


def on_grid(runs: Runs, index: Index | None) -> Runs:
    """Runs that came on grids of their own, resampled to `index`. Any others stay as they are."""
    grid = _as_line(index)
    if runs.ragged is None or grid is None:
        return runs
    traces = runs.ragged.like_those_of(grid)[runs.outputs.rows]
    return _resampled(runs, replace(runs.ragged, traces=traces, like=grid, grid=grid))


def _as_line(index: Index | None) -> Index | None:
    """The index as a grid along one coordinate, if it is one."""
    grid = None if index is None else index.numeric()
    return grid if is_line(grid) else None


def _resampled(runs: Runs, ragged: RaggedRuns) -> Runs:
    """The runs with the outputs of `ragged`, without those that fall short of its grid."""
    y, sd, index, error = ragged.resample()
    counts = np.isfinite(y).sum(axis=1)
    rows = np.arange(len(y))
    worked = which_worked(counts, y.shape[1], rows, keep_partial=ragged.keep_partial, grid=index)
    return replace(
        runs,
        domain=replace(runs.domain, index=index, resampling_error=error),
        outputs=Outputs(y, rows),
        sd=None if runs.sd is None else Outputs(sd, rows),
        has_gaps=bool(np.any(counts[worked] < y.shape[1])),
        ragged=ragged,
    ).take(worked)


def _as_they_came(runs: Runs) -> RaggedRuns | None:
    """The runs before any resampling, or None if they do not lie along a line."""
    if runs.ragged is not None:
        return replace(runs.ragged, traces=runs.ragged.traces[runs.outputs.rows])
    if (grid := _as_line(runs.index)) is None:
        return None
    y = LabelledValues.from_matrix(runs.outputs.read(), grid)
    sd = np.zeros(y.values.shape) if runs.sd is None else runs.sd.read()
    return replace(RaggedRuns.read(y, sd), keep_partial=runs.has_gaps)


def _stacked(*parts: np.ndarray) -> Outputs:
    matrix = np.ascontiguousarray(np.concatenate(parts))
    return Outputs(matrix, np.arange(len(matrix)))


def join_runs(old: Runs, new: Runs) -> Runs:
    """All the runs, under the names, scales and stated bounds of `old`.

    If `old` came on grids of their own, all are resampled together. Otherwise `new` go on its grid.
    """
    if (old.sd is None) != (new.sd is None):
        raise ValueError(
            f"`runs` has {'no ' if new.sd is None else ''}`y_sd`, unlike the runs that it extends. "
            "Give both their `y_sd`, with 0 for runs that are exact."
        )
    more = None if old.ragged is None else _as_they_came(new)
    if more is None:
        new = on_grid(new, old.index)
    controls = _with_levels(old.controls, new.controls)
    if controls.levels != old.controls.levels:
        warn_of_near_twins(controls.levels, controls.names)
    x, t = read_inputs(new, controls, old.parameters)
    old.parameters.require_positive(t, "runs.t")
    controls.require_positive(x, "runs.x")
    tried = np.vstack([_tried(old, old.parameters), _tried(new, old.parameters)])
    stated = np.isin(range(len(old.parameters)), find_names(old.bounded, old.parameters.names))
    parameters = _spanning(old.parameters, np.where(stated, old.parameters.low, tried))
    error = (old if new.ragged is None else new).domain.resampling_error
    joined = replace(
        old,
        domain=replace(
            old.domain,
            parameters=parameters,
            controls=_spanning(controls, x),
            covered=covered_by(parameters, tried),
            resampling_error=error,
            captions={**new.domain.captions, **old.domain.captions},
        ),
        x=np.vstack([old.x, x]),
        t=np.vstack([old.t, t]),
        tried=tried,
        reality=old.reality or new.reality,
    )
    joined = with_failures(joined, *new.domain.failed_inputs(), new.domain)
    if old.ragged is not None and more is not None:
        traces = [old.ragged.traces[old.outputs.rows], more.like_those_of(old.ragged.like)]
        partial = old.ragged.keep_partial or more.keep_partial
        ragged = replace(old.ragged, traces=np.vstack(traces), keep_partial=partial)
        return _resampled(joined, ragged)
    order = output_order(new.index, old.index)
    sd = None
    if old.sd is not None and new.sd is not None:
        sd = _stacked(*old.sd.chunks(), new.sd.read()[:, order])
    return replace(
        joined,
        outputs=_stacked(*old.outputs.chunks(), new.outputs.read()[:, order]),
        has_gaps=old.has_gaps or new.has_gaps,
        sd=sd,
        ragged=None,
    )


def with_failures(runs: Runs, x: np.ndarray, t: np.ndarray, like: Domain) -> Runs:
    """The runs, with further ones that failed at these inputs of `like`."""
    if not len(t):
        return runs
    given = replace(runs, domain=like, x=x, t=t)
    controls = _with_levels(runs.controls, given.controls)
    x, t = read_inputs(given, controls, runs.parameters)
    known = np.ones(len(t), dtype=bool)
    for i, levels in runs.controls.levels.items():  # a category with no run cannot be proposed
        known &= x[:, i] < len(levels)
    failed = np.vstack([np.hstack(runs.domain.failed_inputs()), np.hstack([x, t])[known]])
    return replace(runs, domain=replace(runs.domain, failed=failed if len(failed) else None))


def _tried(runs: Runs, parameters: Inputs) -> np.ndarray:
    """The `t` of all the runs, failed or not, in the columns of `parameters`."""
    t = runs.t if runs.tried is None else runs.tried
    return parameters.read(_as_given(runs.parameters, t), "runs.t")


def _spanning(inputs: Inputs, values: np.ndarray) -> Inputs:
    low = values.min(axis=0)
    high = values.max(axis=0)
    return replace(inputs, low=np.minimum(inputs.low, low), high=np.maximum(inputs.high, high))


def read_inputs(runs: Runs, controls: Inputs, parameters: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The runs' `x` and `t` in the columns given. Names that we made up play no part."""
    x = controls.read(sites_of(runs), "runs.x")
    return pair_rows(x, parameters.read(_as_given(runs.parameters, runs.t), "runs.t"))


def sites_of(runs: Runs) -> TableLike | None:
    """The runs' `x`, as a user would give it."""
    return _as_given(runs.controls, runs.x) if runs.controls else None


def _as_given(inputs: Inputs, values: np.ndarray) -> TableLike:
    frame = inputs.to_frame(values)
    return frame if inputs.named else frame.to_numpy()


def _with_levels(known: Inputs, given: Inputs) -> Inputs:
    """New categories go last, so that the known ones keep their codes."""
    levels = dict(known.levels)
    positions = find_names(given.names, known.names)
    for column, names in given.levels.items():
        at = int(positions[column]) if given.named and known.named else column
        if at in levels:
            unknown = find_names(names, levels[at]) < 0
            levels[at] += tuple(name for name, new in zip(names, unknown, strict=True) if new)
    return replace(known, levels=levels)


def _numbered(index: Index) -> Index:
    """Each variable's outputs by their positions alone."""
    position = pd.Series(index.labels).groupby(index.labels).cumcount()
    return Index(position.to_numpy(dtype=float)[:, None], index.labels)


def output_order(given: Index | None, known: Index | None) -> np.ndarray:
    """The column of the runs that holds each of the `known` outputs."""
    given = given or Index.from_count(1)
    known = known or Index.from_count(1)
    if len(given) == len(known):
        if given.positional or known.positional:
            if not given.variables or (find_names(given.variables, known.variables) < 0).any():
                return np.arange(len(known))
            given = _numbered(given)
            known = _numbered(known)
        given = given.numeric()
        known = known.numeric()
        if (given.rank, given.labels is None) == (known.rank, known.labels is None):
            if given.labels is not None and known.labels is not None:
                names = list(dict.fromkeys(known.labels))
                at = find_names(list(given.labels), names)
                given = replace(given, labels=np.where(at < 0, given.labels, np.array(names)[at]))
            first, group = Index.concatenate([given, known]).distinct()
            if len(first) == len(known):
                return group[len(known) :]
    raise ValueError(
        f"The {len(given)} outputs of `runs` are not the emulator's or the earlier runs' "
        f"{len(known)}. Give runs with the same `index`."
    )
