"""What `diagnose` returns, as text and as HTML."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.html import Block, Listed, Note, card
from pmcalib.backend.runtime.messages import counted

#: Every code, in the order in which findings are listed: a cause comes before its symptoms.
CODES = (
    "not_converged",
    "several_modes",
    "outliers",
    "misfit",
    "at_bound",
    "outside_design",
    "emulator_overconfident",
    "emulator_dominates",
    "weakly_identified",
)
_NOTE = "weakly_identified"
_LEGEND = (
    "learned: how much narrower than its prior. noise, emulator, discrepancy: shares of the "
    "variance."
)
_APPROXIMATIONS = "Approximations, which `approximate=False` turns off:"
_WIDTH = 88


@dataclass(frozen=True)
class Finding:
    """One thing to know about a posterior.

    Attributes
    ----------
    code : str
        Its kind, such as "at_bound".
    message : str
        The evidence, and the next step.
    """

    code: str
    message: str

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"

    def _repr_html_(self) -> str:
        return card("Finding", "", [Note(self.message, self.code)])


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Whether to trust a posterior.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each calibration parameter.
    findings : list of Finding
    approximations : list of str
        A sentence for each approximation that the likelihood took, with its measured error.
    """

    table: pd.DataFrame
    findings: list[Finding]
    approximations: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether there is no finding, apart from `weakly_identified`."""
        return all(finding.code == _NOTE for finding in self.findings)

    def __repr__(self) -> str:
        blocks = [self._verdict()]
        blocks += [
            textwrap.fill(str(finding), _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            for finding in self.findings
        ]
        table = self._shown().to_string(index_names=False)
        blocks.append(f"{table}\n{textwrap.fill(_LEGEND, _WIDTH)}")
        if self.approximations:
            listed = [
                textwrap.fill(sentence, _WIDTH, initial_indent="- ", subsequent_indent="  ")
                for sentence in self.approximations
            ]
            blocks.append("\n".join([_APPROXIMATIONS, *listed]))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        notes = [Note(finding.message, finding.code) for finding in self.findings]
        blocks: list[Block] = [*notes, Listed.from_frame(self._shown()), Note(_LEGEND, small=True)]
        if self.approximations:
            blocks += [Note(text, small=True) for text in [_APPROXIMATIONS, *self.approximations]]
        return card(self._verdict(), "", blocks, ok=self.ok)

    def _verdict(self) -> str:
        notes = sum(finding.code == _NOTE for finding in self.findings)
        problems = len(self.findings) - notes
        head = f"{counted(problems, 'problem')} found" if problems else "No problem found"
        return f"{head}, and {counted(notes, 'note')}." if notes else f"{head}."

    def _shown(self) -> pd.DataFrame:
        table = self.table
        formats = {"sd": ".2g", "prior_sd": ".2g", "r_hat": ".3f", "ess_bulk": ".0f"}
        columns = {"mean": [to_precision(*pair) for pair in table[["mean", "sd"]].to_numpy()]}
        for name in table.columns[1:]:
            style = formats.get(name, ".0%")
            columns[name] = ["-" if np.isnan(v) else format(v, style) for v in table[name]]
        return pd.DataFrame(columns, table.index)


def to_precision(value: float, sd: float) -> str:
    """A value, with the digits that its sd warrants."""
    digits = np.log10(abs(value) / sd) + 2 if value and 0 < sd < np.inf else 6
    return f"{value:.{int(np.clip(digits, 3, 10))}g}"


def assignments(names: Iterable[str], values: Iterable[float], sds: Iterable[float]) -> str:
    """As in 'k = 0.3, a = 18'."""
    rows = zip(names, values, sds, strict=True)
    return ", ".join(f"{name} = {to_precision(value, sd)}" for name, value, sd in rows)


def some(phrases: Sequence[str], most: int = 4) -> str:
    """Join phrases, cutting a long list short."""
    rest = len(phrases) - most
    shown = "; ".join(phrases[:most])
    return f"{shown}; and {rest} more" if rest > 0 else shown
