"""Warn of runs that look corrupt: they hold a code for failure, or were padded with zeros.

Size alone is no sign, since a simulator may blow up smoothly. The signs are a number that people
choose, a jump to a value that no other run comes near, and a fall to zero without an approach.

Every threshold here is chosen by hand. A lower one finds more codes, and warns of more sound runs:
`tests/data/test_gaps_and_codes.py` has cases on both sides.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmcalib.backend.runtime.messages import listing, warn
from pmcalib.data.grids.index import Index
from pmcalib.data.runs import Runs
from pmcalib.data.tables.codes import with_single_precision
from pmcalib.data.tables.outputs import Outputs

# Numbers that people and file formats use for no value: rows of nines, the limits of integers,
# netCDF's fill value, the largest floats, and large powers of ten.
_NINES = [float("9" * n + tail) for n in range(3, 11) for tail in ("", ".9", ".99", ".999")]
_LIMITS = [2.0**n - k for n in (15, 16, 31, 32, 63) for k in (0, 1)]
_FILLS = [9.969209968386869e36, 9.96921e36, float(np.finfo("f4").max), np.finfo("f8").max]
_SIZES = [
    *_NINES,
    *_LIMITS,
    *_FILLS,
    *(float(f"1e{n}") for n in (*range(9, 39), 99, 100, 300, 308)),
]
_CODES = with_single_precision([*_SIZES, *np.negative(_SIZES), -99, -99.9, -99.99, -999.25])
# Fewer runs or values than this say nothing of what is usual.
_FEW = 5
# The values that are searched for codes one output at a time, which bounds the memory.
_MOST_CELLS = 2 * 10**7
# A jump is this many times the range of the rest of its run.
_JUMP = 50
# A value is far from others if it lies this many times their range beyond them.
_FAR = 10
# A fall to zero is abrupt if the curve's slope would have left this share of its last value.
_ABRUPT = 0.6


@dataclass(frozen=True, eq=False)
class _Variable:
    """Outputs of one kind. `at` has their increasing places if they are a curve, perhaps by run."""

    outputs: Outputs
    gridded: bool
    at: np.ndarray | None = None


def warn_of_stray_cells(runs: Runs, header: tuple[str, ...]) -> None:
    """Warn of a spreadsheet's row of totals, and of an input under the `header` of `y`."""
    names = runs.controls.names + runs.parameters.names
    for name, column in zip(names, [*runs.x.T, *runs.t.T], strict=True):
        if name in header:
            output = replace(runs.outputs, columns=np.array([header.index(name)]))
            if np.array_equal(column, output.read()[:, 0]):
                warn(f"The input {name!r} is also a column of `y`. Drop it from `y`.")
    total = runs.t[:-1].sum(axis=0)
    if len(runs) > _FEW and total.all() and np.allclose(runs.t[-1], total, rtol=1e-4, atol=0):
        warn("The last row of `t` is the sum of the others. If it holds totals, drop that row.")


def warn_of_corrupt_runs(runs: Runs, names: np.ndarray) -> None:
    """`names` has what the user calls each run."""
    # With an input of exactly 0, such as no load, an output of 0 is to be expected.
    idle = (runs.t == 0).any(axis=1)
    idle |= (np.delete(runs.x, list(runs.controls.levels), axis=1) == 0).any(axis=1)
    codes = np.full(len(runs), np.nan)
    padded = np.zeros(len(runs), dtype=bool)
    with np.errstate(all="ignore"):
        for variable in _variables(runs):
            new_codes, ends_in_zeros = _inspect(variable, idle)
            codes = np.where(np.isnan(new_codes), codes, new_codes)
            padded |= ends_in_zeros
    if runs.x.size and (codes == 0).any():
        # A control setting at which all of several runs give 0 has switched the simulator off.
        site = np.unique(runs.x, axis=0, return_inverse=True)[1].ravel()
        count = np.bincount(site)
        codes[((np.bincount(site, codes == 0) == count) & (count >= _FEW))[site]] = np.nan
    coded = ~np.isnan(codes)
    padded &= ~coded
    if coded.any():
        values = np.unique(codes[coded])[:4]
        shown = [f"{code:g}" if float(f"{code:g}") == code else str(code) for code in values]
        warn(
            f"`y` has {', '.join(shown)} in rows {listing(names[coded], most=20)}, far from all "
            "other values, which looks like a code for a failed run. It would spoil the emulator: "
            f"if so, pass `missing_values=[{', '.join(shown)}]`."
        )
    if padded.any():
        warn(
            f"`y` drops abruptly to 0 and stays there in rows {listing(names[padded], most=20)}, "
            "which looks like padding after a run stopped. It would spoil the emulator: if so, set "
            "the padding to NaN or, if no true value is 0, pass `missing_values=0`."
        )


def _variables(runs: Runs) -> Iterator[_Variable]:
    """The runs' outputs, split into the sets that can be compared with each other."""
    if runs.ragged is not None:  # resampling would smear a code
        for traces in runs.ragged.traces[runs.outputs.rows].T:
            at, y = np.full((2, len(traces), max(len(trace.at) for trace in traces)), np.nan)
            for row, trace in enumerate(traces):
                at[row, : len(trace.at)] = trace.at
                y[row, : len(trace.at)] = trace.y
            yield _Variable(Outputs(y, np.arange(len(y))), True, at)
        return
    index = runs.index or Index.from_labels([""])
    index = index.numeric()
    if not index.rank:
        yield _Variable(runs.outputs, False)
        return
    for columns in index.by_variable():
        at = index.coordinates[columns]
        order = columns[np.argsort(at[:, 0])] if index.rank == 1 else columns
        whole = np.array_equal(order, np.arange(len(index)))
        outputs = runs.outputs if whole else replace(runs.outputs, columns=order)
        gridded = len(columns) >= _FEW
        yield _Variable(
            outputs, gridded, np.sort(at[:, 0]) if index.rank == 1 and gridded else None
        )


def _inspect(variable: _Variable, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The code in each run or NaN, and whether each is padded."""
    outputs = variable.outputs
    n, m = variable.outputs.shape
    extremes = []
    falls = []
    marked = np.zeros(m, dtype=bool)  # the outputs whose least or greatest value is a usual code
    start = 0
    for chunk in outputs.chunks():
        known = np.isfinite(chunk)
        low, high = _range(chunk, known, 1)
        inner = _range(chunk, known & (chunk > low[:, None]) & (chunk < high[:, None]), 1)
        extremes.append(np.array([low, high, *inner]))
        marked |= np.isin(_range(chunk, known, 0), [*_CODES, -1]).any(axis=0)
        if variable.at is not None:
            at = np.broadcast_to(variable.at, (n, m))[start : start + len(chunk)]
            may_end_in_zero = (low <= 0) & (high >= 0) & ~(np.abs(chunk[:, -1]) > 0)
            for row, curve in enumerate(chunk):
                falls.append(_fall(at[row], curve) if may_end_in_zero[row] else np.nan)
        start += len(chunk)
    low, high, above, below = np.hstack(extremes)
    # The next values in from each extreme.
    above = np.minimum(above, high)
    below = np.maximum(below, low)

    codes = np.full(n, np.nan)
    if variable.gridded:
        codes = _jumps(low, high, above, below)
    if m >= 3:
        codes = np.where(_is_flat(low, high) & ~idle, low, codes)
    least = np.where((low == -1) | np.isin(low, _CODES), above, low)
    signed = variable.gridded and bool(np.any((least < 0) & (high > low)))
    # On grids of their own, a column is no single output, so all the values are judged together.
    pooled = variable.at is not None and variable.at.ndim == 2
    if not variable.gridded or (pooled and marked.any()):
        marked[:] = True
    columns = np.flatnonzero(marked)
    if len(columns):
        columns = columns if pooled else columns[: max(1, _MOST_CELLS // n)]
        y = np.concatenate([chunk[:, columns] for chunk in outputs.chunks()])
        for values in [y] if pooled else y.T[:, :, None]:
            for code in _codes_among(values, idle, signed=signed, gridded=variable.gridded):
                codes[(values == code).any(axis=1)] = code
    return codes, _are_padded(np.array(falls)) if falls else np.zeros(n, dtype=bool)


def _range(values: np.ndarray, where: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    low = values.min(axis, where=where, initial=np.inf)
    return low, values.max(axis, where=where, initial=-np.inf)


def _codes_among(y: np.ndarray, idle: np.ndarray, *, signed: bool, gridded: bool) -> list[float]:
    """The values of one output, `(runs, any)`, that stand apart and look chosen."""
    values, counts = np.unique(y[np.isfinite(y)], return_counts=True)
    usual = np.isin(values, _CODES)
    codes = []
    others = np.flatnonzero(~usual)
    for i in {*np.flatnonzero(usual), *others[:1], *others[-1:]}:
        code = values[i]
        rest = values[~usual & (values != values[i])]
        if len(rest) < _FEW:
            continue
        gap = max(rest[0] - code, code - rest[-1])
        width = rest[-1] - rest[0]
        negative = code < 0 <= rest[0] and not signed and gap > 3 * np.median(np.diff(rest))
        if usual[i]:
            apart = negative or gap > width / 2
        elif 2 * counts[i] > counts.sum() or (gridded and code != -1):
            apart = False
        elif code == -1:
            apart = negative or (gap > width and not gridded)
        elif code == 0:
            apart = gap > width and not idle[(y == 0).any(axis=1)].all()
        else:
            apart = counts[i] > 1 and gap > _FAR * width and code == round(code, 2)
        if apart:
            codes.append(code)
    return codes


def _jumps(low: np.ndarray, high: np.ndarray, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """A value far from the rest of its own run and from all the ordinary runs, or NaN."""
    up = high - below > _JUMP * (below - low)
    down = above - low > _JUMP * (high - above)
    ordinary = ~up & ~down & (high > low)
    if ordinary.sum() < max(_FEW, len(low) / 2):
        return np.full(len(low), np.nan)
    least = low[ordinary].min()
    most = high[ordinary].max()
    far = _FAR * (most - least)
    return np.where(
        up & (high > most + far), high, np.where(down & (low < least - far), low, np.nan)
    )


def _is_flat(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which runs hold one number throughout, although no other run comes near to doing so."""
    flat = low == high
    varied = high > low
    if not flat.any() or varied.sum() < max(_FEW, len(low) / 2):
        return np.zeros(len(low), dtype=bool)
    least = low[varied].min()
    most = high[varied].max()
    apart = (np.maximum(least - low, low - most) > most - least) & (low == np.round(low, 2))
    for code in (0, -1):
        distance = np.maximum(high - code, code - low)[varied]
        apart |= (low == code) & (distance.min() > 0.3 * np.median(distance))
    return flat & apart


def _fall(at: np.ndarray, y: np.ndarray) -> float:
    """For a curve that ends in zeros, what share of its last value its slope would have left."""
    at = at[np.isfinite(y)]
    y = y[np.isfinite(y)]
    if y[-1] != 0 or not y.any():
        return np.nan
    live = np.flatnonzero(y)
    steps = np.abs(np.diff(y))
    first = live[0]
    last = live[-1]
    size = abs(y[last])
    # Not padding: the last of a few counts, a tail cut off, or a pulse that also began abruptly.
    few_counts = (y == np.round(y)).all() and size <= 4 * steps[steps > 0].min()
    if few_counts or size < 0.02 * np.abs(y).max():
        return 0.0
    if last == 0 or (first > 1 and abs(y[first]) > size / 2):
        return float(last == 0)
    slope = (y[last] - y[last - 1]) / (at[last] - at[last - 1])
    return float(1 + slope * (at[last + 1] - at[last]) / y[last])


def _are_padded(falls: np.ndarray) -> np.ndarray:
    """Which runs are padded, from the `_fall` of each."""
    ends = ~np.isnan(falls)
    abrupt = falls > _ABRUPT
    # Where all runs end in zero, or most of those that do come down smoothly, that is the physics.
    return ends & (len(falls) >= _FEW and not ends.all() and 2 * abrupt.sum() >= ends.sum())
