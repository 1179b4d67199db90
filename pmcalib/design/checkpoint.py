"""Keep finished runs in an SQLite file, whose transactions survive a kill at any moment."""

import json
import os
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

import numpy as np

from pmcalib.data.tables.inputs import Inputs
from pmcalib.design.child import Outcome
from pmcalib.design.latin import MOST_SWAPPED

_VERSION = 2
FLOAT = np.dtype("<f8")
# By SQLite's `application_id`, which spells "pmca" and "pmcs".
_MAKERS = {0x706D6361: "run_design", 0x706D6373: "sequential_design"}
_EARLIER_DESIGN = (
    " If an earlier pmcalib made it, `latin_hypercube(..., method='swaps')` gives it again."
)


class RunFile(ABC):
    """The outcomes of runs so far, beside a record of their inputs that a subclass keeps."""

    #: The function whose file it is.
    maker: ClassVar[str]

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()
        if self._path.is_dir():
            raise IsADirectoryError(f"`checkpoint` is the directory {path}. Give a file's name.")
        if not self._path.parent.is_dir():
            raise FileNotFoundError(
                f"`checkpoint` is in {self._path.parent}, which does not exist. Create it first."
            )
        self._file = sqlite3.connect(self._path, timeout=60, isolation_level=None)
        try:
            self._open()
        except BaseException as error:
            self.close()
            if type(error) is sqlite3.DatabaseError:
                raise self._refusal("is damaged, or is not a checkpoint") from error
            raise

    def read(self) -> dict[int, Outcome]:
        """By row of the design."""
        rows = self._file.execute("SELECT row, output, failure FROM runs")
        return {row: failure or _decode(output) for row, output, failure in rows}

    def write(self, outcomes: Mapping[int, Outcome]) -> None:
        """Return once these are on disk."""
        rows = [
            (row, None, value) if isinstance(value, str) else (row, _encode(value), None)
            for row, value in outcomes.items()
        ]
        with self._file:
            if not self._file.in_transaction:
                self._file.execute("BEGIN")
            self._file.executemany("INSERT OR REPLACE INTO runs VALUES (?, ?, ?)", rows)

    def close(self) -> None:
        self._file.close()

    @abstractmethod
    def _create(self) -> None:
        """Record the inputs in a new file."""

    @abstractmethod
    def _check(self) -> None:
        """Refuse a file that records other inputs."""

    def _open(self) -> None:
        run = self._file.execute
        with self._file:
            run("BEGIN IMMEDIATE")
            if not run("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                [application] = (key for key, name in _MAKERS.items() if name == self.maker)
                run(f"PRAGMA application_id = {application}")
                run(f"PRAGMA user_version = {_VERSION}")
                run("CREATE TABLE runs (row INTEGER PRIMARY KEY, output BLOB, failure TEXT)")
                self._create()
                return
        if (maker := _MAKERS.get(run("PRAGMA application_id").fetchone()[0])) != self.maker:
            raise self._refusal(f"belongs to `{maker}`" if maker else "is not a checkpoint")
        if run("PRAGMA user_version").fetchone()[0] > _VERSION:
            raise ValueError(f"`checkpoint` {self._path} is from a newer pmcalib. Upgrade pmcalib.")
        self._check()

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"`checkpoint` {self._path} {cause}. It was left as it is. Give another path."
        )


class Checkpoint(RunFile):
    """The outcomes so far of one design, `values` of shape `(runs, inputs)`."""

    maker = "run_design"

    def __init__(self, path: str | os.PathLike[str], inputs: Inputs, values: np.ndarray) -> None:
        self._columns, self._values = _canonical(inputs, values)
        super().__init__(path)

    def _create(self) -> None:
        run = self._file.execute
        run("CREATE TABLE design (columns TEXT, inputs BLOB)")
        run("INSERT INTO design VALUES (?, ?)", (self._columns, to_bytes(self._values)))

    def _check(self) -> None:
        columns, data = self._file.execute("SELECT columns, inputs FROM design").fetchone()
        if columns != self._columns:
            raise self._refusal("is from another design, with other inputs")
        values = self._values
        stored = np.frombuffer(data, FLOAT).reshape(-1, values.shape[1])
        if len(stored) != len(values):
            raise self._refusal(f"is from another design, of {len(stored)} runs")
        # Room for the last digits that a text file loses.
        differs = np.abs(stored - values) > 1e-12 * np.ptp(stored, axis=0) + 1e-14 * np.abs(stored)
        if differs.any():
            hint = _EARLIER_DESIGN if len(stored) > MOST_SWAPPED else ""
            raise self._refusal(
                f"is from another design, which differs in row {differs.any(axis=1).argmax()} (was "
                f"it made with another `random_seed`, or with none?{hint})"
            )


def _canonical(inputs: Inputs, values: np.ndarray) -> tuple[str, np.ndarray]:
    """The names and values, whatever the order of the columns and of the categories."""
    values = values.copy()
    columns: dict[str, list[str]] = {}
    for i, name in enumerate(inputs.names):
        columns[name] = []
        if i in inputs.levels:
            labels = np.array(inputs.levels[i])[values[:, i].astype(int)]
            used, values[:, i] = np.unique(labels, return_inverse=True)
            columns[name] = used.tolist()
    return json.dumps(columns, sort_keys=True), values[:, np.argsort(inputs.names)]


def _encode(output: np.ndarray | dict[str, np.ndarray]) -> bytes | str:
    """Named variables, which came with version 2, are JSON. That keeps every digit."""
    if isinstance(output, dict):
        return json.dumps({name: part.tolist() for name, part in output.items()})
    return to_bytes(output)


def _decode(stored: bytes | str) -> np.ndarray | dict[str, np.ndarray]:
    if isinstance(stored, str):
        return {name: np.array(part) for name, part in json.loads(stored).items()}
    return np.frombuffer(stored, FLOAT)


def to_bytes(values: np.ndarray) -> bytes:
    return np.asarray(values, dtype=FLOAT).tobytes()
