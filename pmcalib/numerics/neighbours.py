"""Nearest runs, in the inputs as each component's lengthscales scale them.

The exact search cuts the runs into small tiles, as a k-d tree would, and scans only the tiles whose
box could hold a nearer run. Unlike SciPy's tree it can run inside a kernel, one set of tiles serves
every component's scaling, and its scans vectorise.
"""

import numpy as np

from pmcalib.numerics.compiled import INT, INTEGER_MATRIX, MATRIX, STACK, helper, kernel
from pmcalib.numerics.parallel import map_tasks
from pmcalib.numerics.tables import BUFFER, Tables

SEARCHES = ("auto", "exact", "approximate")
# Importing and compiling PyNNDescent takes minutes, as long as this many exact steps
# where there are too many inputs for the boxes to rule much out.
_APPROXIMATE_FROM = 1e12
_TILE = 64
# Scanning the nearest few tiles first makes the radius small before the others are judged.
_FIRST = 6

_TILES = Tables(points=STACK, rows=INTEGER_MATRIX, low=MATRIX, high=MATRIX, scales=MATRIX)
_read = _TILES.reader()


def pack_tiles(points: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The buffer for searching `points` under each row of `rates`."""
    typical = np.mean(rates / np.linalg.norm(rates, axis=1, keepdims=True), axis=0)
    order, spans = np.arange(len(points)), [(0, len(points))]
    while spans:
        start, end = spans.pop()
        if end - start > _TILE:
            own, half = order[start:end], -(-(end - start) // _TILE) // 2 * _TILE
            sample = points[own[:: max(1, len(own) // 256)]]
            axis = np.argmax((sample.max(axis=0) - sample.min(axis=0)) * typical)
            own[:] = own[np.argpartition(points[own, axis], half)]
            spans += [(start, start + half), (start + half, end)]
    padding = -len(points) % _TILE
    rows = np.append(order, np.full(padding, order[-1])).reshape(-1, _TILE)
    tiles = points[rows].transpose(0, 2, 1)
    low, high = tiles.min(axis=2).T, tiles.max(axis=2).T
    tiles[-1, :, _TILE - padding :] = np.inf
    return _TILES.pack(points=tiles, rows=rows, low=low, high=high, scales=rates**2)


@helper
def _replace_farthest(distances: np.ndarray, rows: np.ndarray, distance: float, row: int) -> None:
    """Put a nearer run into a max-heap."""
    at, size = 0, len(distances)
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            child += distances[child + 1] > distances[child]
        if distances[child] <= distance:
            break
        distances[at], rows[at] = distances[child], rows[child]
        at = child
    distances[at], rows[at] = distance, row


@helper
def find_nearest(buffer: np.ndarray, point: np.ndarray, rows: np.ndarray) -> None:
    """Fill `rows`, `(components, m)`, with each component's nearest runs in no order."""
    t = _read(buffer)
    inputs, tiles = t.low.shape
    gaps, bound = np.empty((inputs, tiles)), np.empty(tiles)
    heap, total = np.empty(rows.shape[1]), np.empty(_TILE)
    for d in range(inputs):
        for b in range(tiles):
            gaps[d, b] = max(t.low[d, b] - point[d], point[d] - t.high[d, b], 0.0) ** 2
    for j in range(len(t.scales)):
        own = rows[j]
        for k in range(len(heap)):
            heap[k], own[k] = np.inf, k
        for b in range(tiles):
            bound[b] = 0.0
        for d in range(inputs):
            for b in range(tiles):
                bound[b] += t.scales[j, d] * gaps[d, b]
        for turn in range(-_FIRST, tiles):
            tile = max(turn, 0)
            for b in range(tiles if turn < 0 else 0):
                if bound[b] < bound[tile]:
                    tile = b
            if not bound[tile] < heap[0]:
                continue
            bound[tile] = np.inf
            for i in range(_TILE):
                total[i] = 0.0
            for d in range(inputs):
                scale, centre = t.scales[j, d], point[d]
                for i in range(_TILE):
                    total[i] += scale * (t.points[tile, d, i] - centre) ** 2
            farthest, nearer = heap[0], 0
            for i in range(_TILE):
                nearer += total[i] < farthest
            for i in range(_TILE if nearer else 0):
                if total[i] < farthest:
                    _replace_farthest(heap, own, total[i], t.rows[tile, i])
                    farthest = heap[0]


@kernel(BUFFER, MATRIX, INT)
def _search(buffer: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    rows = np.empty((len(queries), len(_read(buffer).scales), count), np.int64)
    for i in range(len(queries)):
        find_nearest(buffer, queries[i], rows[i])
    return rows


def nearest(
    points: np.ndarray, rates: np.ndarray, queries: np.ndarray, count: int, search: str = "exact"
) -> np.ndarray:
    """The `count` nearest of `points` to each query: `(queries, components, count)`, in no order.

    `rates` is `(components, inputs)`.
    """
    steps = float(len(queries)) * len(rates) * points.size
    if search == "exact" or (search == "auto" and steps < _APPROXIMATE_FROM):
        buffer, queries = pack_tiles(points, rates), np.ascontiguousarray(queries)
        tasks = [(buffer, queries[i : i + 128], count) for i in range(0, len(queries), 128)]
        return np.concatenate(map_tasks(_search, tasks)) if len(tasks) > 1 else _search(*tasks[0])
    from pynndescent import NNDescent

    found = []
    for own in rates:
        index = NNDescent(points * own, n_neighbors=min(30, len(points) - 1), random_state=0)
        rows = index.query(queries * own, k=count, epsilon=0.2)[0].astype(np.int64)
        short = (rows < 0).any(axis=1)  # its graph can be disconnected
        if short.any():
            rows[short] = nearest(points, own[None], queries[short], count)[:, 0]
        found.append(rows)
    return np.stack(found, axis=1)
