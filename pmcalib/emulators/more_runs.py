"""Put further runs in the terms of a fitted emulator."""

from dataclasses import replace

import numpy as np

from pmcalib.data.domain import Domain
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
    y = runs.outputs.read()[:, output_order(runs.index, domain.index)]
    outputs = Outputs(np.ascontiguousarray(y), np.arange(len(y)))
    return Runs(replace(domain, controls=controls), x, t, outputs, runs.name)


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


def output_order(given: Index | None, known: Index | None) -> np.ndarray:
    """The column of the runs that holds each of the emulator's outputs."""
    given, known = given or Index.from_count(1), known or Index.from_count(1)
    if len(given) == len(known):
        if given.positional or known.positional:
            return np.arange(len(known))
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
        f"The {len(given)} outputs of `runs` are not the emulator's {len(known)}. Give runs with "
        "the same `index` as those that it was fitted to."
    )
