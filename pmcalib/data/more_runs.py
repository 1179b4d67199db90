"""Put further runs in the terms of earlier ones, or of a fitted emulator."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmcalib.data.domain import Domain, covered_by
from pmcalib.data.grids.index import Index
from pmcalib.data.runs import Runs
from pmcalib.data.tables.inputs import NO_INPUTS, Inputs, pair_rows
from pmcalib.data.tables.names import find_names
from pmcalib.data.tables.outputs import Outputs
from pmcalib.runtime.types import TableLike


def conform_runs(runs: Runs, domain: Domain) -> Runs:
    """The runs with `domain`'s columns and scaling, on which a posterior's meaning depends."""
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
    )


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
    given, new = new, conform_runs(new, old.domain)
    new.parameters.require_positive(new.t, "runs.t")
    new.controls.require_positive(new.x, "runs.x")
    tried = np.vstack([_tried(old, old.parameters), _tried(given, old.parameters)])
    stated = np.isin(range(len(old.parameters)), find_names(old.bounded, old.parameters.names))
    parameters = _spanning(old.parameters, np.where(stated, old.parameters.low, tried))
    covered = covered_by(parameters, np.vstack([old.t, new.t]))
    domain = Domain(parameters, _spanning(new.controls, new.x), old.index, covered)
    return replace(
        old,
        domain=domain,
        x=np.vstack([old.x, new.x]),
        t=np.vstack([old.t, new.t]),
        outputs=_stacked(*old.outputs.chunks(), *new.outputs.chunks()),
        tried=tried,
        has_gaps=old.has_gaps or new.has_gaps,
        sd=old.sd and new.sd and _stacked(*old.sd.chunks(), *new.sd.chunks()),
        reality=old.reality or new.reality,
    )


def _tried(runs: Runs, parameters: Inputs) -> np.ndarray:
    t = runs.t if runs.tried is None else runs.tried
    return parameters.read(runs.parameters.to_frame(t) if runs.parameters.named else t, "runs.t")


def _spanning(inputs: Inputs, values: np.ndarray) -> Inputs:
    low, high = values.min(axis=0), values.max(axis=0)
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
    given, known = given or Index.from_count(1), known or Index.from_count(1)
    if len(given) == len(known):
        if given.positional or known.positional:
            own = find_names(given.variables, known.variables)
            if not len(own) or (own < 0).any():
                return np.arange(len(known))
            given, known = _numbered(given), _numbered(known)
        given, known = given.as_numbers() or given, known.as_numbers() or known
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
