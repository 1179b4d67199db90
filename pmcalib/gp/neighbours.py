"""Nearest runs, in the inputs as each component's lengthscales scale them.

The exact search cuts the runs into small tiles, as a k-d tree would, and scans only the tiles whose
box could hold a nearer run. Unlike SciPy's tree it can run in compiled code, one set of tiles
serves every component's scaling, and its scans vectorise.
"""

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pmcalib.backend.compiled.blas import add_scaled
from pmcalib.backend.compiled.function import (
    INT,
    INTEGER_MATRIX,
    MATRIX,
    STACK,
    VECTOR,
    Lowering,
    compiled,
    helper,
)
from pmcalib.backend.compiled.tables import BUFFER, Tables
from pmcalib.backend.runtime.parallel import map_tasks

SEARCHES = ("auto", "exact", "approximate")
# Importing and compiling PyNNDescent takes minutes, as long as this many exact steps
# where there are too many inputs for the boxes to rule much out.
_APPROXIMATE_FROM = 1e12
# A mask of a tile's runs is one 64-bit word.
_TILE = 64
# Scanning the nearest few tiles first makes the radius small before the others are judged. The
# number was chosen by hand, and changes no result.
_FIRST = 12

_TILES = Tables(
    points=STACK, rows=INTEGER_MATRIX, low=MATRIX, high=MATRIX, scales=MATRIX, typical=VECTOR
)
_read = _TILES.reader()


def pack_tiles(points: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The buffer for searching `points` under each row of `rates`."""
    typical = np.mean(rates / np.linalg.norm(rates, axis=1, keepdims=True), axis=0)
    order = np.arange(len(points))
    spans = [(0, len(points))]
    while spans:
        start, end = spans.pop()
        if end - start > _TILE:
            members = order[start:end]
            half = -(-(end - start) // _TILE) // 2 * _TILE
            sample = points[members[:: max(1, len(members) // 256)]]
            axis = np.argmax((sample.max(axis=0) - sample.min(axis=0)) * typical)
            members[:] = members[np.argpartition(points[members, axis], half)]
            spans += [(start, start + half), (start + half, end)]
    padding = -len(points) % _TILE
    rows = np.append(order, np.full(padding, order[-1])).reshape(-1, _TILE)
    tiles = points[rows].transpose(0, 2, 1)
    low = tiles.min(axis=2).T
    high = tiles.max(axis=2).T
    tiles[-1, :, _TILE - padding :] = np.inf
    return _TILES.pack(
        points=tiles, rows=rows, low=low, high=high, scales=rates**2, typical=typical**2
    )


@helper
def _keep_nearest(
    distances: np.ndarray, rows: np.ndarray, size: int, least: int, most: int
) -> tuple[int, float]:
    """Keep the nearest `least` to `most` of `size` runs. Return their number, and a radius.

    Bisecting on the radius vectorises, where a heap would mispredict a branch at every run.
    """
    low = -1e-300
    high = 0.0
    below = 0
    for i in range(size):
        high = distances[i] if distances[i] > high else high
    for _ in range(60):
        middle = (low + high) / 2
        inside = 0
        for i in range(size):
            inside += distances[i] <= middle
        if inside < least:
            low = middle
            below = inside
        else:
            high = middle
            if inside <= most:
                break
    kept = 0
    spare = most - below
    for i in range(size):
        distance = distances[i]
        at = np.uintp(kept)
        distances[at] = distance
        rows[at] = rows[i]
        kept += (distance <= low) | ((distance <= high) & (spare > 0))
        spare -= (distance > low) & (distance <= high)
    return kept, high


@intrinsic
def _trailing_zeros(typing_context: Context, word: types.Type) -> Lowering:
    return word(word), lambda context, builder, _, values: builder.cttz(*values, cgutils.false_bit)


@intrinsic
def _scan(typing_context: Context, *arguments: types.Type) -> Lowering:
    """`(tiles, tile, scales, component, point, limit, out)` to a mask of the runs within `limit`.

    It leaves the tile's squared distances in `out`. Written with LLVM's vectors, the sums stay in
    registers, which is several times faster than a loop.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        items = zip(signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True)
        tiles, tile, scales, component, point, limit, out = (
            context.make_array(kind)(context, builder, v) if isinstance(kind, types.Array) else v
            for kind, v in items
        )
        vector = ir.VectorType(ir.DoubleType(), _TILE)
        lanes = ir.VectorType(ir.IntType(32), _TILE)

        def spread(value: ir.Value) -> ir.Value:
            first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, lanes(None))

        rows = builder.bitcast(tiles.data, vector.as_pointer())
        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, point.nitems) as loop:
            row, scale = (
                builder.gep(data, [builder.add(builder.mul(i, point.nitems), loop.index)])
                for data, i in ((rows, tile), (scales.data, component))
            )
            centre = spread(builder.load(builder.gep(point.data, [loop.index])))
            gap = builder.fsub(builder.load(row, align=8), centre)
            term = builder.fmul(builder.fmul(gap, spread(builder.load(scale))), gap)
            builder.store(builder.fadd(builder.load(total), term), total)
        total = builder.load(total)
        builder.store(total, builder.bitcast(out.data, vector.as_pointer()), align=8)
        return builder.bitcast(builder.fcmp_ordered("<", total, spread(limit)), ir.IntType(_TILE))

    return types.int64(types.StarArgTuple.from_types(arguments)), generate  # type: ignore[attr-defined]


@helper
def find_nearest(buffer: np.ndarray, point: np.ndarray, rows: np.ndarray) -> None:
    """Fill `rows`, `(components, m)`, with each component's nearest runs in no order."""
    t = _read(buffer)
    inputs, tiles = t.low.shape
    count, m = rows.shape
    bounds = np.zeros((count + 1, tiles))
    radii = np.empty(count)
    distances = np.empty((count, 2 * m + _TILE))
    sizes = np.empty(count, np.int64)
    candidates = np.empty(distances.shape, np.int64)
    gaps = np.empty(tiles)
    total = np.empty(_TILE)
    rank = bounds[count]
    for d in range(inputs):
        low = t.low[d]
        high = t.high[d]
        centre = point[d]
        for b in range(tiles):
            gaps[b] = max(low[b] - centre, centre - high[b], 0.0) ** 2
        for j in range(count):
            add_scaled(bounds[j], t.scales[j, d], gaps, tiles)
        add_scaled(rank, t.typical[d], gaps, tiles)
    for j in range(count):
        radii[j] = np.inf
        sizes[j] = 0
    # The negative turns each take the nearest tile that is left, and the rest go in order.
    for turn in range(-_FIRST, tiles):
        tile = max(turn, 0)
        least = np.inf
        for b in range(tiles if turn < 0 else 0):
            if rank[b] < least:
                tile = b
                least = rank[b]
        if not rank[tile] < np.inf:
            continue
        rank[tile] = np.inf
        # All the components scan a tile while it is in the cache.
        for j in range(count):
            if not bounds[j, tile] < radii[j]:
                continue
            nearer = _scan(t.points, tile, t.scales, j, point, radii[j], total)
            while nearer:
                i = np.uintp(_trailing_zeros(nearer))
                at = np.uintp(sizes[j])
                distances[j, at] = total[i]
                candidates[j, at] = t.rows[tile, i]
                nearer &= ~(1 << np.int64(i))
                sizes[j] += 1
            if sizes[j] > 2 * m:
                sizes[j], radii[j] = _keep_nearest(
                    distances[j], candidates[j], sizes[j], m, m + m // 8
                )
    for j in range(count):
        size = _keep_nearest(distances[j], candidates[j], sizes[j], m, m)[0]
        for k in range(m):
            rows[j, k] = candidates[j, k] if k < size else k  # a NaN query finds nothing


@compiled(BUFFER, MATRIX, INT)
def search_tiles(buffer: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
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
        buffer = pack_tiles(points, rates)
        queries = np.ascontiguousarray(queries)
        tasks = [(buffer, queries[i : i + 128], count) for i in range(0, len(queries), 128)]
        if len(tasks) == 1:
            return search_tiles(*tasks[0])
        return np.concatenate(map_tasks(search_tiles, tasks))
    from pynndescent import NNDescent

    by_component = []
    for scale in rates:
        index = NNDescent(points * scale, n_neighbors=min(30, len(points) - 1), random_state=0)
        rows = index.query(queries * scale, k=count, epsilon=0.2)[0].astype(np.int64)
        short = (rows < 0).any(axis=1)  # its graph can be disconnected
        if short.any():
            rows[short] = nearest(points, scale[None], queries[short], count)[:, 0]
        by_component.append(rows)
    return np.stack(by_component, axis=1)
