"""The batches of a sequential design and what became of their runs, kept safe from a kill."""

import json
import sqlite3

import numpy as np

from pmcalib.backend.runtime.types import FilePath
from pmcalib.data.tables.inputs import Inputs
from pmcalib.design.checkpoint import FLOAT, RunFile, to_bytes


class Journal(RunFile):
    """A `RunFile` whose design grows. A batch is written before any of its runs starts.

    Attributes
    ----------
    seed : int
        That of the call which made the file.
    """

    maker = "sequential_design"

    def __init__(self, path: FilePath, controls: Inputs, parameters: Inputs, seed: int) -> None:
        self._width = len(controls) + len(parameters)
        self.seed = seed
        self._problem = {
            "inputs": [*controls.names, *parameters.names],
            "categories": [list(levels) for levels in controls.levels.values()],
            "`bounds`": [parameters.low.tolist(), parameters.high.tolist()],
        }
        super().__init__(path)

    def batches(self) -> list[np.ndarray]:
        """Each `(runs, inputs)`. The rows of `read` count through them all."""
        rows = self._file.execute("SELECT inputs FROM batches ORDER BY round")
        return [np.frombuffer(data, FLOAT).reshape(-1, self._width) for [data] in rows]

    def add(self, number: int, batch: np.ndarray) -> None:
        """Return once this is on disk."""
        try:
            self._file.execute("INSERT INTO batches VALUES (?, ?)", (number, to_bytes(batch)))
        except sqlite3.IntegrityError:
            raise self._refusal("is in use by another `sequential_design`") from None

    def _create(self) -> None:
        run = self._file.execute
        run("CREATE TABLE campaign (problem TEXT, seed TEXT)")
        run("CREATE TABLE batches (round INTEGER PRIMARY KEY, inputs BLOB)")
        run("INSERT INTO campaign VALUES (?, ?)", (json.dumps(self._problem), str(self.seed)))

    def _check(self) -> None:
        problem, seed = self._file.execute("SELECT problem, seed FROM campaign").fetchone()
        self.seed = int(seed)
        for what, stored in json.loads(problem).items():
            if stored != self._problem[what]:
                raise self._refusal(f"is from another problem, with other {what}")
