"""Nearest runs, in the inputs as each component's lengthscales scale them."""

import numpy as np

from pmcalib.numerics.compiled import INT, MATRIX, helper, kernel

SEARCHES = ("auto", "exact", "approximate")
# Importing and compiling PyNNDescent takes about two minutes, as long as this many exact steps.
_APPROXIMATE_FROM = 1e12
_STRIP = 256


@helper
def _replace_farthest(distances: np.ndarray, rows: np.ndarray, distance: float, row: int) -> None:
    """Put a nearer run into a max-heap."""
    at, size = 0, len(distances)
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and distances[child + 1] > distances[child]:
            child += 1
        if distances[child] <= distance:
            break
        distances[at], rows[at] = distances[child], rows[child]
        at = child
    distances[at], rows[at] = distance, row


@helper
def find_nearest(
    columns: np.ndarray, rates: np.ndarray, point: np.ndarray, rows: np.ndarray
) -> None:
    """Fill `rows`, `(components, m)`, with each component's nearest runs in no order.

    A scan beats a k-d tree from about five inputs, and shares its differences between components.
    """
    inputs, n = columns.shape
    padded = (inputs + 3) // 4 * 4
    heaps, scales = np.empty(rows.shape), np.zeros((len(rates), padded))
    squares, total = np.zeros((padded, _STRIP)), np.empty(_STRIP)
    for j in range(len(rates)):
        for k in range(rows.shape[1]):
            heaps[j, k], rows[j, k] = np.inf, k
        for d in range(inputs):
            scales[j, d] = rates[j, d] * rates[j, d]
    for start in range(0, n, _STRIP):
        count = min(_STRIP, n - start)
        for d in range(inputs):
            row, centre, out = columns[d, start:], point[d], squares[d]
            for i in range(count):
                out[i] = (row[i] - centre) * (row[i] - centre)
        for j in range(len(rates)):
            for i in range(count):
                total[i] = 0.0
            for d in range(0, padded, 4):
                a, b, c, e = scales[j, d], scales[j, d + 1], scales[j, d + 2], scales[j, d + 3]
                sa, sb, sc, se = squares[d], squares[d + 1], squares[d + 2], squares[d + 3]
                for i in range(count):
                    total[i] += a * sa[i] + b * sb[i] + c * sc[i] + e * se[i]
            heap, own = heaps[j], rows[j]
            farthest = heap[0]
            for i in range(count):
                if total[i] < farthest:
                    _replace_farthest(heap, own, total[i], start + i)
                    farthest = heap[0]


@kernel(MATRIX, MATRIX, MATRIX, INT)
def _scan(columns: np.ndarray, rates: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    rows = np.empty((len(queries), len(rates), count), np.int64)
    for i in range(len(queries)):
        find_nearest(columns, rates, queries[i], rows[i])
    return rows


def nearest(
    points: np.ndarray, rates: np.ndarray, queries: np.ndarray, count: int, search: str = "exact"
) -> np.ndarray:
    """The `count` nearest of `points` to each query: `(queries, components, count)`, in no order.

    `rates` is `(components, inputs)`.
    """
    steps = float(len(queries)) * len(rates) * points.size
    if search == "exact" or (search == "auto" and steps < _APPROXIMATE_FROM):
        return _scan(*map(np.ascontiguousarray, (points.T, rates, queries)), count)
    from pynndescent import NNDescent

    found = []
    for own in rates:
        index = NNDescent(points * own, n_neighbors=min(30, len(points) - 1), random_state=0)
        rows = index.query(queries * own, k=count, epsilon=0.2)[0].astype(np.int64)
        short = (rows < 0).any(axis=1)  # its graph can be disconnected
        rows[short] = nearest(points, own[None], queries[short], count)[:, 0]
        found.append(rows)
    return np.stack(found, axis=1)
