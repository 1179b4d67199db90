"""Read what is known about the measurement errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from pmcalib.backend.runtime.types import TableLike
from pmcalib.data.curves import Curves
from pmcalib.data.grids.variables import count_axes, flatten_grid, names_any, pick, split_variables
from pmcalib.data.tables.names import find_names, order_by_name, tidy, tidy_names
from pmcalib.data.tables.table import Table, align_rows, read_table


def read_positive(value: TableLike, curves: Curves, argument: str) -> np.ndarray:
    """A positive number for each entry of `y`, from one for all, per row, per output or each."""
    spread = _broadcast(value, curves, argument)
    bad = ~np.isnan(curves.values) & ~((spread > 0) & (spread < np.inf))
    if bad.any():
        raise ValueError(
            f"`{argument}` is {spread[bad][0]} for a measurement in row {curves.row[bad][0]}, but "
            "must be positive and finite. To leave a measurement out, set it to NaN in `y`."
        )
    return spread


def read_run_sd(value: TableLike, curves: Curves) -> np.ndarray:
    """`y_sd` for each entry of `y`. It may be zero, and is zero where a run has no value."""
    spread = _broadcast(value, curves, "y_sd")
    given = np.isfinite(curves.values)
    bad = given & ~((spread >= 0) & (spread < np.inf))
    if bad.any():
        raise ValueError(
            f"`y_sd` is {spread[bad][0]} for a value in row {curves.row[bad][0]}, but must be "
            "finite and not negative. Give the standard error of each value, or 0 if it is exact."
        )
    return np.where(given, spread, 0)


def read_discrepancy_sd(value: TableLike, curves: Curves) -> np.ndarray:
    """`discrepancy_sd` for each measurement. It may be zero."""
    measured = ~np.isnan(curves.values)
    spread = _broadcast(value, curves, "discrepancy_sd")[measured]
    if (bad := ~((spread >= 0) & (spread < np.inf))).any():
        raise ValueError(
            f"`discrepancy_sd` is {spread[bad][0]} for a measurement in row "
            f"{curves.row[measured][bad][0]}, but must be finite and not negative. Give 0 for "
            "none. To leave a measurement out, set it to NaN in `y`."
        )
    return spread


def _by_variable(value: Any, curves: Curves, argument: str) -> list[TableLike]:
    """What `value` holds for each output variable."""
    names = list(curves.parts)
    first = next(iter(curves.parts.values()))
    if isinstance(value, xr.Dataset | xr.DataArray):
        curved = isinstance(value, xr.DataArray) or all(a.ndim > 1 for a in value.values())
        if curved and (variables := split_variables(value, None, argument)) is not None:
            value = (
                variables.values
                if variables.named
                else np.stack(list(variables.values.values()), -1)
            )
    if isinstance(value, xr.DataArray) and value.ndim:
        dim = value.dims[-1]
        value = value.to_dataset(dim) if names_any(value.indexes.get(dim, []), names) else value
    table = isinstance(value, pd.Series | pd.DataFrame) and not _is_by_row(value, curves)
    if isinstance(value, Mapping) or (table and names_any(value.keys(), names)):
        return pick(value, names, argument)
    axes = count_axes(value)
    if not axes or (first.shape is None and axes > 1):
        return [value] * len(names)
    shape = np.shape(value)
    if axes == 3 and shape[2] == 1:
        return [np.asarray(value)[:, :, 0]] * len(names)
    if shape[-1] != len(names) or (len(names) == 1 and axes < 3):
        return [value] * len(names)
    others = [first.shape and first.shape[1], axes == 1 and curves.n_rows]
    if axes < 3 and len(names) in others:
        raise ValueError(
            f"`{argument}` has shape {shape}, and `y` has as many variables as it has rows or "
            "outputs, so it is unclear which they go with. Give a dict by variable."
        )
    return list(np.moveaxis(np.asarray(value), -1, 0))


def _broadcast(value: Any, curves: Curves, argument: str) -> np.ndarray:
    if curves.parts:
        pairs = zip(_by_variable(value, curves, argument), curves.parts.values(), strict=True)
        return np.concatenate([_broadcast(*pair, argument) for pair in pairs])[curves.order]
    value = flatten_grid(value)
    if curves.shape is None and isinstance(value, list | tuple) and len(value) == curves.n_rows:
        pieces = [read_table(item, argument).values.ravel() for item in value]
        lengths = np.bincount(curves.row, minlength=curves.n_rows)
        for row, (piece, length) in enumerate(zip(pieces, lengths, strict=True)):
            if len(piece) not in (1, length):
                raise ValueError(
                    f"`{argument}` has {len(piece)} values for curve {row}, which has {length}. "
                    "Give one for the curve, or one for each point."
                )
        return np.concatenate([np.resize(p, n) for p, n in zip(pieces, lengths, strict=True)])

    known = _output_names(curves)
    if isinstance(value, xr.DataArray) and value.ndim == 1 and value.dims[0] in value.indexes:
        value = value.to_series()
    if isinstance(value, pd.Series) and known and not _is_by_row(value, curves):
        labels = [tidy(label) for label in value.index]
        if (find_names(labels, known) >= 0).any():
            value = dict(zip(tidy_names(labels, argument), value, strict=True))
    table = read_table(value, argument)
    values = table.values
    if table.names and known and not table.flat:
        values = values[:, order_by_name(table.names, known, argument)]
    rows, outputs = curves.shape or (curves.n_rows, -1)
    if table.flat and len(values) == outputs > 1:
        if rows == outputs:
            raise ValueError(
                f"`{argument}` has {rows} values, and `y` has as many rows as outputs, so it is "
                f"unclear which they go with. Give it the shape ({rows}, 1) or (1, {rows})."
            )
        values = values.T
    elif len(values) == rows > 1 and table.rows is not None:
        align_rows({"y": curves.as_table(), argument: Table(values, rows=table.rows)})
    if values.shape[0] not in (1, rows) or values.shape[1] not in (1, outputs):
        raise ValueError(
            f"`{argument}` has shape {np.shape(value)}, which does not fit `y`. Give one number, "
            "one per row, one per output, or the shape of `y`."
        )
    return values[curves.row % len(values), curves.output % values.shape[1]]


def read_covariances(value: Any, curves: Curves) -> list[tuple[np.ndarray, np.ndarray]]:
    """The measured entries of each correlated set, with their checked covariance."""
    if curves.parts and isinstance(value, Mapping):
        return _covariances_by_variable(value, curves)
    entries = np.arange(len(curves.values))
    if curves.index is None:
        sets = [entries]
        matrices = [value]
    else:
        sets = np.split(entries, np.cumsum(np.bincount(curves.row, minlength=curves.n_rows))[:-1])
        several = np.ndim(value[0]) == 2 if isinstance(value, list | tuple) else np.ndim(value) == 3
        matrices = list(value) if several else [value] * len(sets)
        if len(matrices) != len(sets):
            raise ValueError(
                f"`noise_cov` has {len(matrices)} matrices but `y` has {len(sets)} experiments. "
                "Give one matrix for all, or one for each."
            )
    blocks = []
    for rows, given in zip(sets, matrices, strict=True):
        matrix = _read_matrix(given, _output_names(curves))
        measured = ~np.isnan(curves.values[rows])
        if matrix.shape == (len(rows),) * 2:
            matrix = matrix[np.ix_(measured, measured)]
        if not measured.any():
            continue
        if matrix.shape != (measured.sum(),) * 2:
            unit = "experiment" if curves.index is None else "output of an experiment"
            raise ValueError(
                f"`noise_cov` has shape {np.shape(given)}, but must be ({len(rows)}, {len(rows)}): "
                f"one row and column for each {unit}."
            )
        blocks.append((rows[measured], _checked(matrix)))
    return blocks


def _covariances_by_variable(
    value: Mapping[str, object], curves: Curves
) -> list[tuple[np.ndarray, np.ndarray]]:
    """One matrix for each experiment, in which different variables are independent."""
    entry = np.argsort(curves.order)
    start = 0
    pieces: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    given = pick(value, list(curves.parts), "noise_cov")
    for covariance, part in zip(given, curves.parts.values(), strict=True):
        for rows, matrix in read_covariances(covariance, part):
            pieces.setdefault(int(part.row[rows[0]]), []).append((entry[start + rows], matrix))
        start += len(part.values)
    blocks = []
    for _, sets in sorted(pieces.items()):
        rows = np.concatenate([at for at, _ in sets])
        order = np.argsort(rows)
        matrix = linalg.block_diag(*(m for _, m in sets))
        blocks.append((rows[order], matrix[np.ix_(order, order)]))
    return blocks


def _is_by_row(value: TableLike, curves: Curves) -> bool:
    """Whether `value` is another column of the table that `y` came from."""
    return isinstance(value, pd.Series) and value.index.equals(curves.row_labels)


def _output_names(curves: Curves) -> list[str]:
    index = curves.index
    if curves.column_names:
        return list(curves.column_names)
    labelled = curves.shape is not None and index is not None and not index.rank
    return list(index.labels) if labelled else []  # type: ignore[union-attr, arg-type]


def _read_matrix(value: TableLike, known: list[str]) -> np.ndarray:
    table = read_table(value, "noise_cov")
    if not (table.names and known and len(table) == len(table.names)):
        return table.values
    columns = rows = order_by_name(table.names, known, "noise_cov")
    if table.rows is not None and not pd.api.types.is_integer_dtype(table.rows):
        rows = order_by_name(tidy_names(table.rows, "noise_cov"), known, "noise_cov")
    return table.values[np.ix_(rows, columns)]


def _checked(matrix: np.ndarray) -> np.ndarray:
    variance = np.diag(matrix)
    problem = "is not positive definite"
    if not np.isfinite(matrix).all():
        problem = "has NaN or inf"
    elif (variance > 0).all():
        correlation = matrix / np.sqrt(variance) / np.sqrt(variance)[:, None]
        if np.abs(correlation - correlation.T).max() > 1e-6:
            problem = "is not symmetric"
        elif np.linalg.eigvalsh(correlation)[0] > 1e-12:
            return (matrix + matrix.T) / 2
    raise ValueError(
        f"`noise_cov` {problem}. A covariance must be finite, symmetric and positive definite; if "
        "it was estimated from few samples, add each measurement's own variance to the diagonal."
    )
