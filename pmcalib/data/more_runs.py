"""Put further runs in the terms of earlier ones, or of a fitted emulator."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.domain import Domain, covered_by
from pmcalib.data.grids.index import Index
from pmcalib.data.ragged.resample import OwnGrids, is_line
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
        own_grids=None,
    )


def on_grid(runs: Runs, index: Index | None) -> Runs:
    """Runs that came on grids of their own, resampled to `index`. Any others stay as they are."""
    own = runs.own_grids
    index = index and (index.as_numbers() or index)
    if own is None or index is None or not is_line(index):
        return runs
    traces = own.like_those_of(index)[runs.outputs.rows]
    return _resampled(runs, replace(own, traces=traces, like=index, grid=index))


def _resampled(runs: Runs, own: OwnGrids) -> Runs:
    """The runs with the outputs of `own`, without those that fall short of its grid."""
    y, sd, index, error = own.resample()
    counts = np.isfinite(y).sum(axis=1)
    rows = np.arange(len(y))
    worked = which_worked(counts, y.shape[1], rows, keep_partial=own.keep_partial, grid=index)
    return replace(
        runs,
        domain=replace(runs.domain, index=index, resampling_error=error),
        outputs=Outputs(y, rows),
        sd=runs.sd and Outputs(sd, rows),
        has_gaps=bool(np.any(counts[worked] < y.shape[1])),
        own_grids=own,
    ).take(worked)


def _as_they_came(runs: Runs) -> OwnGrids | None:
    if (own := runs.own_grids) is not None:
        return replace(own, traces=own.traces[runs.outputs.rows])
    index = runs.index and (runs.index.as_numbers() or runs.index)
    if index is None or not is_line(index):
        return None
    y = runs.outputs.read()
    own = OwnGrids.from_matrix(y, np.zeros(y.shape) if runs.sd is None else runs.sd.read(), index)
    return replace(own, keep_partial=runs.has_gaps)


def _stacked(*parts: np.ndarray) -> Outputs:
    matrix = np.ascontiguousarray(np.concatenate(parts))
    return Outputs(matrix, np.arange(len(matrix)))


def join_runs(old: Runs, new: Runs) -> Runs:
    """All the runs, under the names, scales and stated bounds of `old`."""
    if (old.sd is None) != (new.sd is None):
        raise ValueError(
            f"`runs` has {'no ' * (new.sd is None)}`y_sd`, unlike the runs that it extends. Give "
            "both their `y_sd`, with 0 for runs that are exact."
        )
    own = old.own_grids and _as_they_came(old)
    more = own and _as_they_came(new)
    new = new if more else on_grid(new, old.index)
    controls = _with_levels(old.controls, new.controls)
    if controls.levels != old.controls.levels:
        warn_of_near_twins(controls.levels, controls.names)
    x, t = read_inputs(new, controls, old.parameters)
    old.parameters.require_positive(t, "runs.t")
    controls.require_positive(x, "runs.x")
    tried = np.vstack([_tried(old, old.parameters), _tried(new, old.parameters)])
    stated = np.isin(range(len(old.parameters)), find_names(old.bounded, old.parameters.names))
    parameters = _spanning(old.parameters, np.where(stated, old.parameters.low, tried))
    joined = replace(
        old,
        domain=Domain(
            parameters,
            _spanning(controls, x),
            old.index,
            covered_by(parameters, tried),
            captions={**new.domain.captions, **old.domain.captions},
        ),
        x=np.vstack([old.x, x]),
        t=np.vstack([old.t, t]),
        tried=tried,
        reality=old.reality or new.reality,
    )
    joined = with_failures(joined, *old.domain.failed_inputs(), old.domain)
    joined = with_failures(joined, *new.domain.failed_inputs(), new.domain)
    if own and more:
        traces = np.vstack([own.traces, more.like_those_of(own.like)])
        partial = own.keep_partial or more.keep_partial
        return _resampled(joined, replace(own, traces=traces, keep_partial=partial))
    order = output_order(new.index, old.index)
    error = old.domain.resampling_error if new.own_grids is None else new.domain.resampling_error
    return replace(
        joined,
        domain=replace(joined.domain, resampling_error=error),
        outputs=_stacked(*old.outputs.chunks(), new.outputs.read()[:, order]),
        has_gaps=old.has_gaps or new.has_gaps,
        sd=old.sd and new.sd and _stacked(*old.sd.chunks(), new.sd.read()[:, order]),
        own_grids=None,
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
    t = runs.t if runs.tried is None else runs.tried
    return parameters.read(runs.parameters.to_frame(t) if runs.parameters.named else t, "runs.t")


def _spanning(inputs: Inputs, values: np.ndarray) -> Inputs:
    low = values.min(axis=0)
    high = values.max(axis=0)
    return replace(inputs, low=np.minimum(inputs.low, low), high=np.maximum(inputs.high, high))


def read_inputs(runs: Runs, controls: Inputs, parameters: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The runs' `x` and `t` in the columns given. Names that we made up play no part."""
    t = runs.parameters.to_frame(runs.t) if runs.parameters.named else runs.t
    return pair_rows(controls.read(sites_of(runs), "runs.x"), parameters.read(t, "runs.t"))


def sites_of(runs: Runs) -> TableLike | None:
    """The runs' `x`, as a user would give it."""
    x = runs.controls.to_frame(runs.x) if len(runs.controls) else None
    return x if runs.controls.named or x is None else x.to_numpy()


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
            own = find_names(given.variables, known.variables)
            if not len(own) or (own < 0).any():
                return np.arange(len(known))
            given = _numbered(given)
            known = _numbered(known)
        given = given.as_numbers() or given
        known = known.as_numbers() or known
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
