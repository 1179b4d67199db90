"""Push a Latin hypercube's closest points apart, by swapping values within its columns.

A swap is kept if it lowers the sum over pairs of ``distance ** -16`` (Morris and Mitchell 1995).
It moves two points, so judging it costs time linear in the size of the design.
"""

import numpy as np

from pmcalib.backend.compiled.function import INTEGER_MATRIX, MATRIX, compiled, helper

# Swaps tried, times the size of the design. Chosen by hand: more spreads a large design better, in
# more time. A change here changes the design that a seed gives.
_EFFORT = 3e7


@helper
def _crowding(columns: np.ndarray, i: int, work: np.ndarray) -> float:
    """Point `i`'s terms of the sum."""
    n = len(work)
    for j in range(n):
        work[j] = 1e-30
    for d in range(len(columns)):
        row = columns[d]
        centre = columns[d, i]
        for j in range(n):
            work[j] += (row[j] - centre) * (row[j] - centre)
    work[i] = 1e30
    total = 0.0
    for j in range(n):
        term = 1 / work[j]
        term *= term
        term *= term
        total += term * term
    return total


@compiled(MATRIX, INTEGER_MATRIX)
def _try_swaps(start: np.ndarray, swaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Try each `(point, other point, input)`. Return the new columns, and each point's crowding."""
    columns = start.copy()
    n = start.shape[1]
    work = np.empty(n)
    crowding = np.empty(n)
    for s in range(len(swaps)):
        i = swaps[s, 0]
        j = swaps[s, 1]
        row = columns[swaps[s, 2]]
        before = _crowding(columns, i, work) + _crowding(columns, j, work)
        row[i], row[j] = row[j], row[i]
        after = _crowding(columns, i, work)
        if after >= before or after + _crowding(columns, j, work) >= before:
            row[i], row[j] = row[j], row[i]
    for i in range(n):
        crowding[i] = _crowding(columns, i, work)
    return columns, crowding


def spread_apart(unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The points `(n, inputs)` with each column reordered."""
    n, inputs = unit.shape
    rounds = int(np.clip(_EFFORT / (n * unit.size), 2, 100))
    size = max(n, 100)
    columns, crowding = _try_swaps(np.ascontiguousarray(unit.T), np.empty((0, 3), dtype=np.int64))
    for _ in range(rounds):
        # The more crowded a point, the more tries it gets.
        worst = np.argsort(-crowding)[(n * rng.random(size) ** 3).astype(int)]
        swaps = np.column_stack(
            [worst, rng.integers(n, size=size), rng.integers(inputs, size=size)]
        )
        columns, crowding = _try_swaps(columns, swaps)
    return columns.T
