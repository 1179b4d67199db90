"""Read the arguments that give a number for each value of `y`, and covariances between them."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from pmcalib.backend.runtime.rows import split_by
from pmcalib.data.reading.labelled import LabelledValues
from pmcalib.data.reading.variables import count_axes, flatten_image, split_variables
from pmcalib.data.tables.forms import plain
from pmcalib.data.tables.names import names_any, order_by_name, pick, tidy_names
from pmcalib.data.tables.table import Table, read_table, shared_rows

#: Some entries of `y`, as positions in its flattened values, and their covariance.
type Block = tuple[np.ndarray, np.ndarray]

_LEAVE_OUT = "To leave a measurement out, set it to NaN in `y`."
# For each argument that may be zero, how to say so. The others must be positive.
_ZERO_ADVICE = {
    "y_sd": "Give the standard error of each value, or 0 if it is exact.",
    "discrepancy_sd": f"Give 0 for none. {_LEAVE_OUT}",
}
# Both chosen by hand, for a correlation matrix: room for a file that has six digits, and an
# eigenvalue that rounding in double precision cannot explain.
_ASYMMETRY = 1e-6
_LEAST_EIGENVALUE = 1e-12


def read_sizes(value: Any, y: LabelledValues, argument: str) -> np.ndarray:
    """An sd or a weight for each entry of `y`. It is checked where `y` has a value, and else 0."""
    sizes = per_value(plain(value), y, argument)
    given = np.isfinite(y.values)
    if argument in _ZERO_ADVICE:
        allowed = sizes >= 0
        rule = f"finite and not negative. {_ZERO_ADVICE[argument]}"
    else:
        allowed = sizes > 0
        rule = f"positive and finite. {_LEAVE_OUT}"
    bad = given & ~(allowed & np.isfinite(sizes))
    if bad.any():
        raise ValueError(
            f"`{argument}` is {sizes[bad][0]} for a "
            f"{'value' if argument == 'y_sd' else 'measurement'} in row {y.row[bad][0]}, but must "
            f"be {rule}"
        )
    return np.where(given, sizes, 0)


def per_value(value: Any, y: LabelledValues, argument: str) -> np.ndarray:
    """An array shaped like `y.values`, from one number, or one per row, output, variable or value.

    Whatever has labels is matched by them. A shape that could be read in two ways is refused.
    """
    if isinstance(value, LabelledValues):  # another column of the same long table
        return value.values
    if y.variables:
        pairs = zip(_by_variable(value, y, argument), y.variables.values(), strict=True)
        return y.join([per_value(given, part, argument) for given, part in pairs])
    if y.is_ragged and isinstance(value, list | tuple) and len(value) == y.n_rows:
        pieces = []
        for row, length in enumerate(np.bincount(y.row, minlength=y.n_rows)):
            piece = read_table(value[row], argument).values
            if piece.size not in (1, length):
                raise ValueError(
                    f"`{argument}` has {piece.size} values for curve {row}, which has {length}. "
                    "Give one for the curve, or one for each point."
                )
            pieces.append(np.resize(piece, length))
        return np.concatenate(pieces)

    names = _output_names(y)
    if isinstance(value, xr.DataArray) and value.ndim == 1 and value.indexes:
        value = value.to_series()
    if isinstance(value, pd.Series) and _has_names(value, y, names):
        value = dict(zip(tidy_names(value.index, argument), value, strict=True))
    table = read_table(flatten_image(value), argument)
    matrix = table.values
    if table.names and names and not table.flat:
        matrix = matrix[:, order_by_name(table.names, names, argument)]
    n_outputs = 1 if y.is_ragged else y.values.shape[1]
    if table.flat and len(matrix) == n_outputs > 1:
        if y.n_rows == n_outputs:
            raise ValueError(
                f"`{argument}` has {n_outputs} values, and `y` has as many rows as outputs, so it "
                f"is unclear which they go with. Give it the shape ({n_outputs}, 1) or "
                f"(1, {n_outputs})."
            )
        matrix = matrix.T
    elif len(matrix) == y.n_rows > 1:
        shared_rows({"y": y.as_rows(y.filled_rows()), argument: Table(matrix, rows=table.rows)})
    if len(matrix) not in (1, y.n_rows) or matrix.shape[1] not in (1, n_outputs):
        raise ValueError(
            f"`{argument}` has shape {np.shape(value)}, which does not fit `y`. Give one number, "
            "one per row, one per output, or the shape of `y`."
        )
    return matrix[y.row % len(matrix), y.output % matrix.shape[1]]


def _by_variable(value: Any, y: LabelledValues, argument: str) -> list[Any]:
    """What `value` holds for each output variable."""
    names = list(y.variables)
    first = y.variables[names[0]]
    is_dataset = isinstance(value, xr.Dataset) and all(part.ndim > 1 for part in value.values())
    if is_dataset or isinstance(value, xr.DataArray):
        split = split_variables(value, None, argument)
        if split is not None:
            value = split.values if split.named else np.stack(list(split.values.values()), -1)
    if isinstance(value, xr.DataArray) and value.ndim:
        dim = value.dims[-1]
        value = value.to_dataset(dim) if names_any(value.indexes.get(dim, []), names) else value
    if isinstance(value, Mapping) or _has_names(value, y, names):
        return pick(value, names, argument)

    n_axes = count_axes(value)
    if not n_axes or (first.is_ragged and n_axes > 1):
        return [value] * len(names)
    shape = np.shape(value)
    if n_axes == 3 and shape[2] == 1:
        return [np.asarray(value)[:, :, 0]] * len(names)
    if shape[-1] != len(names) or (len(names) == 1 and n_axes < 3):
        return [value] * len(names)
    may_be_by_output = n_axes < 3 and first.values.shape[1:] == shape[-1:]
    if may_be_by_output or shape == (y.n_rows,):
        raise ValueError(
            f"`{argument}` has shape {shape}, and `y` has as many variables as it has rows or "
            "outputs, so it is unclear which they go with. Give a dict by variable."
        )
    return list(np.moveaxis(np.asarray(value), -1, 0))


def _has_names(value: object, y: LabelledValues, names: list[str]) -> bool:
    """Whether a pandas object goes by `names`. Another column of the table of `y` goes by row."""
    if isinstance(value, pd.Series) and value.index.equals(y.row_labels):
        return False
    return isinstance(value, pd.Series | pd.DataFrame) and names_any(value.keys(), names)


def _output_names(y: LabelledValues) -> list[str]:
    """The names by which the columns of `y` can be matched, if it has any."""
    if y.index is None or y.is_ragged:
        return []
    return list(y.column_names or y.index.plain_labels)


def read_covariances(value: Any, y: LabelledValues) -> list[Block]:
    """A user's `noise_cov`: the measured entries of each correlated set, with their covariance."""
    if y.variables and isinstance(value, Mapping):
        return _covariances_by_variable(value, y)
    if y.index is None:
        sets = [np.arange(y.values.size)]
        matrices = [value]
    else:
        sets = split_by(y.row.ravel(), y.n_rows)
        matrices = list(value) if count_axes(value) == 3 else [value] * len(sets)
        if len(matrices) != len(sets):
            raise ValueError(
                f"`noise_cov` has {len(matrices)} matrices but `y` has {len(sets)} experiments. "
                "Give one matrix for all, or one for each."
            )
    blocks = []
    for entries, given in zip(sets, matrices, strict=True):
        matrix = _read_matrix(given, _output_names(y))
        measured = ~np.isnan(y.values.flat[entries])
        if not measured.any():
            continue
        size = len(entries)
        if matrix.shape == (size, size):
            matrix = matrix[np.ix_(measured, measured)]
        if set(matrix.shape) != {measured.sum()}:
            unit = "experiment" if y.index is None else "output of an experiment"
            raise ValueError(
                f"`noise_cov` has shape {np.shape(given)}, but must be ({size}, {size}): one row "
                f"and column for each {unit}."
            )
        blocks.append((entries[measured], _checked(matrix)))
    return blocks


def _covariances_by_variable(value: Mapping[str, object], y: LabelledValues) -> list[Block]:
    """One matrix for each experiment, in which different variables are independent."""
    parts = list(y.variables.values())
    variable = y.join([np.full(part.values.shape, k) for k, part in enumerate(parts)]).ravel()
    within = y.join([np.arange(p.values.size).reshape(p.values.shape) for p in parts]).ravel()
    by_experiment = defaultdict(list)
    for k, given in enumerate(pick(value, list(y.variables), "noise_cov")):
        # Where each entry of this variable stands in `y`.
        place = np.flatnonzero(variable == k)[np.argsort(within[variable == k])]
        for entries, matrix in read_covariances(given, parts[k]):
            by_experiment[parts[k].row.flat[entries[0]]].append((place[entries], matrix))
    blocks = []
    for experiment in sorted(by_experiment):
        sets, matrices = zip(*by_experiment[experiment], strict=True)
        entries, order = np.unique(np.concatenate(sets), return_index=True)
        blocks.append((entries, linalg.block_diag(*matrices)[np.ix_(order, order)]))
    return blocks


def _read_matrix(value: Any, names: list[str]) -> np.ndarray:
    """One covariance matrix, in the order of the outputs' `names` if it has labels."""
    table = read_table(value, "noise_cov")
    if not (table.names and names and len(table) == len(table.names)):
        return table.values
    columns = order_by_name(table.names, names, "noise_cov")
    rows = columns
    if table.rows is not None and not pd.api.types.is_integer_dtype(table.rows):
        rows = order_by_name(tidy_names(table.rows, "noise_cov"), names, "noise_cov")
    return table.values[np.ix_(rows, columns)]


def _checked(matrix: np.ndarray) -> np.ndarray:
    """The matrix made exactly symmetric. Its correlations are judged, so units do not matter."""
    variance = np.diag(matrix)
    problem = "is not positive definite"
    if not np.isfinite(matrix).all():
        problem = "has NaN or inf"
    elif (variance > 0).all():
        correlation = matrix / np.sqrt(variance) / np.sqrt(variance)[:, None]
        if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
            problem = "is not symmetric"
        elif np.linalg.eigvalsh(correlation)[0] > _LEAST_EIGENVALUE:
            return (matrix + matrix.T) / 2
    raise ValueError(
        f"`noise_cov` {problem}. A covariance must be finite, symmetric and positive definite; if "
        "it was estimated from few samples, add each measurement's own variance to the diagonal."
    )
