"""Inputs, outputs and measurements as the blocks of a notebook's card. None reads a run's `y`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.html import MOST_ROWS, Block, Listed, short
from pmcalib.backend.runtime.messages import counted
from pmcalib.data.captions import VALUE, axis_captions
from pmcalib.data.domain import Domain
from pmcalib.data.grids.index import Index
from pmcalib.data.measurements import Measurements
from pmcalib.data.program import Program
from pmcalib.data.runs import Runs
from pmcalib.data.tables.clock import spell
from pmcalib.data.tables.inputs import Inputs


def inputs_table(inputs: Inputs | None, kind: str, captions: Mapping[str, str]) -> Listed | None:
    """The range or the categories of each input."""
    if not inputs:
        return None
    rows = []
    for i, name in enumerate(inputs.names[:MOST_ROWS]):
        if i in inputs.levels:
            values = some(inputs.levels[i])
        else:
            values = span(inputs.low[i], inputs.high[i], inputs, i)
        scale = ", log scale" if i in inputs.logged else ""
        rows.append([name, values + scale, captions.get(name, "")])
    header = [kind, "range", "in plots"] if any(row[2] for row in rows) else [kind, "range"]
    return Listed(header, [row[: len(header)] for row in rows], len(inputs))


def some(names: Sequence[str] | np.ndarray, most: int = 6) -> str:
    """The first few names, and how many follow."""
    shown = ", ".join(short(str(name)) for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def span(low: float, high: float, of: Inputs | Index | None = None, position: int = 0) -> str:
    """A range of numbers, or of the dates or durations of one column, with digits to tell it."""
    clock = None if of is None else of.clocks.get(position)
    digits = 4 + int(np.clip(np.log10(abs(high) / (high - low or np.inf) + 1), 0, 12))
    return " to ".join(dict.fromkeys(spell(end, clock, digits) for end in (low, high)))


def output_facts(index: Index | None, captions: Mapping[str, str]) -> dict[str, str]:
    """How many outputs there are, and where they lie."""
    name = f", {short(captions[VALUE])}" if VALUE in captions else ""
    if index is None:
        return {"output": "scalar" + name}
    index = index.as_shown()
    facts = {"outputs": f"{len(index)}{name}"}
    if index.labels is not None:
        facts["variables" if index.rank else "labels"] = some(pd.unique(index.labels))
    if index.rank and not index.positional:
        names = axis_captions(index, captions)
        ranges = [
            f"{name} from {span(at.min(), at.max(), index, k)}"
            for k, (name, at) in enumerate(zip(names, index.coordinates.T, strict=True))
        ]
        facts["over"] = some(ranges)
    return facts


def domain_blocks(domain: Domain, facts: Mapping[str, str]) -> list[Block]:
    """The outputs, further `facts`, and the inputs."""
    failed = {} if domain.failed is None else {"failed runs": f"{len(domain.failed)}, left out"}
    return [
        output_facts(domain.index, domain.captions) | failed | dict(facts),
        inputs_table(domain.parameters, "parameter", domain.captions),
        inputs_table(domain.controls, "control", domain.captions),
    ]


def runs_blocks(runs: Runs, failures: pd.DataFrame | None) -> list[Block]:
    """`failures` is that of `run_design`'s result."""
    facts = {"gaps": "some runs lack outputs"} if runs.has_gaps else {}
    if runs.ragged is not None:
        facts["grid"] = "resampled from each run's own"
    if runs.reality:
        noise = "to be learned" if runs.sd is None else "known"
        facts["run noise"] = f"{noise}, reality={runs.reality!r}"
    blocks = domain_blocks(runs.domain, facts)
    if failures is not None and len(failures):
        causes = failures.iloc[:, -1].astype(str).value_counts()
        rows = [[str(cause), str(count)] for cause, count in causes.iloc[:4].items()]
        blocks.append(Listed(["cause of failure", "runs"], rows, len(causes)))
    return blocks


def program_blocks(program: Program) -> list[Block]:
    """What is known of a user's function without calling it."""
    fn = program.fn
    facts = {"function": short(str(getattr(fn, "__name__", type(fn).__name__)))}
    if program.index is not None:
        facts |= output_facts(program.index, program.captions)
    elif program.grids:
        facts["variables"] = some(list(program.grids))
    if program.controls:
        facts["controls"] = some(program.controls)
    return [facts, inputs_table(program.parameters, "parameter", {})]


def field_blocks(field: Measurements) -> list[Block]:
    """The measurements, their noise and their sites."""
    facts = output_facts(field.index, field.captions)
    facts["values"] = span(field.y.min(), field.y.max())
    facts["noise"] = "to be estimated"
    if field.known_noise:
        sd = span(*np.sqrt([field.variance.min(), field.variance.max()]))
        facts["noise"] = f"known, sd {sd}, correlated" if field.blocks else f"known, sd {sd}"
    if field.x is None:
        return [facts]
    sites = len(field.x) - int(pd.DataFrame(field.x.values).duplicated().sum())
    facts["measured at"] = counted(sites, "site")
    return [facts, inputs_table(Inputs.from_table(field.x, "x"), "control", field.captions)]
