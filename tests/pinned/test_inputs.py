"""The forms of input that are accepted, what each is read as, and the refusals and warnings.

Everything here goes through the public API, so it holds however the reader is organised.
"""

import io
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pmcalib as pc
from tests.support import log_likelihood, posterior_at

# Every number is a multiple of 1/64, which float32 and text keep exactly.
N = 8
T = pd.DataFrame({"Drag": np.array([5, 2, 7, 1, 8, 3, 6, 4]) / 8, "mass": np.arange(1.0, N + 1)})
X = pd.DataFrame({"height": np.array([3.0, 8, 1, 6, 2, 7, 5, 4]), "wind": T.mass % 3 + 1})
AT = np.array([0.5, 1.0, 2.0, 4.0])
U = T.Drag.to_numpy()[:, None] * AT + X.height.to_numpy()[:, None]
V = T.mass.to_numpy()[:, None] - AT
BOTH = np.stack([U, V], axis=-1)
LABELS = ["peak", "Delay", "rise", "fall"]
Y = pd.DataFrame(U, columns=LABELS)
DATES = pd.Timestamp("2024-03-30", tz="Europe/Berlin") + pd.to_timedelta(AT, "D")
LAGS = pd.to_timedelta(AT, "s")


def cases(table):
    """Run a test once for each entry of a dict, under its key."""
    return pytest.mark.parametrize("case", table.values(), ids=table)


def from_text(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def through_csv(frame, **options):
    return from_text(frame.to_csv(), **options)


def through_excel(frame):
    frame.to_excel(file := io.BytesIO())
    return pd.read_excel(file)


def with_empty_rows(frame):
    return frame.reindex([-1, *frame.index[:2], -2, *frame.index[2:], -3]).reset_index(drop=True)


def with_cell(values, where, cell):
    changed = np.array(values, dtype=object if isinstance(cell, str) else float)
    changed[where] = cell
    return changed


def on_time(values, at=AT):
    return xr.DataArray(values, {"time": at}, ("run", "time"))


def by_kind(values):
    return xr.DataArray(values, {"time": AT, "kind": ["u", "v"]}, ("run", "time", "kind"))


# Tables with named columns

TABLES = {
    "pandas": lambda f: f,
    "polars": pl.from_pandas,
    "lazy polars": lambda f: pl.from_pandas(f).lazy(),
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "dict of lists": lambda f: f.to_dict("list"),
    "dict of Series": dict,
    "records": lambda f: f.to_records(index=False),
    "masked records": lambda f: np.ma.array(f.to_records(index=False)),
    "DataArray": xr.DataArray,
    "Dataset": xr.Dataset,
    "float32": lambda f: f.astype("float32"),
    "nullable": lambda f: with_empty_rows(f).convert_dtypes(),
    "objects": lambda f: f.astype(object),
    "text": lambda f: f.map(lambda value: f" {value} ".replace("-", "\u2212")),
    "csv with its index": through_csv,
    "csv as text": lambda f: through_csv(f, dtype=str),
    "csv saved twice": lambda f: through_csv(through_csv(f)),
    "polars csv with its index": lambda f: pl.read_csv(io.StringIO(f.to_csv())),
    "excel with its index": through_excel,
    "labelled rows": lambda f: f.rename(index="case {}".format),
    "empty rows": with_empty_rows,
    "empty column": lambda f: f.assign(**{"Unnamed: 7": np.nan}),
    "columns of spaces": lambda f: f.assign(**{" ": " ", " .1": " "}),
    "spaces in the header": lambda f: f.rename(columns=lambda name: f"\ufeff {name}\u00a0"),
}
REARRANGED = {
    "column order": lambda f: f[f.columns[::-1]],
    "case": lambda f: f.rename(columns=str.swapcase),
}


@cases(TABLES)
def test_tables_of_runs(case):
    runs = pc.Ensemble(t=case(T), x=case(X), y=case(Y))
    assert runs.t.equals(T) and runs.x.equals(X)
    assert_array_equal(runs.y, U)
    assert list(runs.index) == LABELS


@cases(TABLES)
def test_tables_of_measurements(case):
    read = pc.FieldData(x=case(X), y=case(Y), noise_sd=case(Y / 8)).to_frame()
    assert_array_equal(read[["height", "wind"]], np.repeat(X, 4, axis=0))
    assert list(read["output"]) == LABELS * N
    assert_array_equal(read[["y", "noise_sd"]], np.outer(U, [1, 1 / 8]))


def test_categories_dates_and_durations_as_controls():
    x = pd.DataFrame({"metal": ["Tin", "iron", " tin", "none"], "day": DATES, "lag": LAGS})
    for table in (x, pl.from_pandas(x), pa.Table.from_pandas(x), x.to_dict("list")):
        runs = pc.Ensemble(t=AT, x=table, y=AT)
        for read in (runs.x, pc.FieldData(x=table, y=AT).to_frame()):
            assert list(read["metal"]) == ["Tin", "iron", "Tin", "none"]
            assert list(read["day"]) == list(DATES) and list(read["lag"]) == list(LAGS)


def test_unnamed_inputs_take_the_names_of_bounds():
    bounds = {"a": (0, 1), "b": (0, 9)}
    for t in (T.to_numpy(), T.to_numpy().tolist(), pl.DataFrame(T.to_numpy())):
        assert list(pc.Ensemble(t=t, y=U).t) == ["t0", "t1"]
        runs = pc.Ensemble(t=t, x=X.height.to_numpy(), y=U, bounds=bounds)
        assert runs.bounds == bounds and list(runs.x) == ["x0"]
    assert pc.Ensemble(t=T, y=U, bounds={"MASS": (0, 9)}).bounds["mass"] == (0, 9)


# The shapes of `y`, which runs and measurements share

SCALARS = {
    "array": U[:, 0],
    "list": list(U[:, 0]),
    "tuple": tuple(U[:, 0]),
    "Series": Y.peak,
    "polars": pl.Series(U[:, 0]),
    "arrow": pa.array(U[:, 0]),
    "DataArray": xr.DataArray(U[:, 0]),
    "dask": da.from_array(U[:, 0]),
    "text": U[:, 0].astype(str),
}


@cases(SCALARS)
def test_scalar_output(case):
    runs = pc.Ensemble(t=T, y=case)
    assert runs.index is None
    assert_array_equal(runs.y, U[:, 0])
    read = pc.FieldData(x=X, y=case).to_frame()
    assert list(read) == ["experiment", "height", "wind", "y"]
    assert_array_equal(read["y"], U[:, 0])


CURVES = {
    "array": {"y": U, "index": AT},
    "lists": {"y": U.tolist(), "index": list(AT)},
    "rows": {"y": list(U), "index": pd.Series(AT)},
    "columns": {"y": list(U[:, :, None]), "index": [AT] * N},
    "Series of arrays": {"y": pd.Series(list(U)), "index": pl.Series(AT)},
    "masked": {"y": np.ma.array(U), "index": AT[:, None]},
    "dask": {"y": da.from_array(U, chunks=3), "index": AT},
    "lazy DataArray": {"y": on_time(U).chunk(3)},
    "DataArray": {"y": on_time(U)},
    "header of numbers": {"y": pd.DataFrame(U, columns=AT)},
    "header of numbers as text": {"y": through_csv(pd.DataFrame(U, columns=AT))},
    "header against index": {"y": pd.DataFrame(U, columns=AT), "index": AT[::-1]},
    "labels with a grid": {"y": Y, "index": AT},
    "a grid for each": {"y": list(U), "index": [AT] * N},
    "a matrix of grids": {"y": U, "index": np.tile(AT, (N, 1))},
}


@cases(CURVES)
def test_curves(case):
    runs = pc.Ensemble(t=T, **case)
    assert_array_equal(runs.y, U)
    assert_array_equal(runs.index, AT)
    read = pc.FieldData(x=X, **case).to_frame()
    assert_array_equal(read["experiment"], np.repeat(range(N), 4))
    assert_array_equal(read.iloc[:, -2:], np.column_stack([np.tile(AT, N), U.ravel()]))


@pytest.mark.parametrize("at", [DATES, DATES.tz_localize(None), LAGS])
def test_curves_along_dates_and_durations(at):
    ways = [
        {"y": U, "index": at},
        {"y": U, "index": list(at)},
        {"y": pd.DataFrame(U, columns=at)},
        {"y": on_time(U, at)},
        {"y": list(U), "index": [at] * N},
    ]
    for way in ways:
        assert list(pc.Ensemble(t=T, **way).index) == list(at)
        assert list(pc.FieldData(**way).to_frame().iloc[:, -2]) == list(at) * N


PLACES = pd.DataFrame({"north": [0.0, 0, 1, 1], "east": [5.0, 6, 5, 6]})
IMAGE = xr.DataArray(U.reshape(N, 2, 2), {"north": [0.0, 1], "east": [5.0, 6]}, ["run", *PLACES])
IMAGES = {
    "frame": {"y": U, "index": PLACES},
    "dict": {"y": U, "index": PLACES.to_dict("list")},
    "MultiIndex": {"y": U, "index": pd.MultiIndex.from_frame(PLACES)},
    "DataArray": {"y": IMAGE},
    "a grid for each": {"y": list(U), "index": [PLACES] * N},
}


@cases(IMAGES)
def test_images(case):
    runs = pc.Ensemble(t=T, **case)
    assert runs.index.equals(PLACES)
    assert_array_equal(runs.y, U)
    read = pc.FieldData(**case).to_frame()
    assert_array_equal(read[["north", "east", "y"]], np.c_[np.tile(PLACES, (N, 1)), U.ravel()])


VARIABLES = {
    "dict": {"y": {"u": U, "v": V}, "index": AT},
    "dict of lists": {"y": {"u": U.tolist(), "v": list(V)}, "index": AT},
    "dict of dask": {"y": {"u": da.from_array(U), "v": da.from_array(V)}, "index": AT},
    "a grid for each variable": {"y": {"u": U, "v": V}, "index": {"V": AT, "u": AT}},
    "a grid for each row": {"y": {"u": list(U), "v": list(V)}, "index": [AT] * N},
    "DataArray": {"y": by_kind(BOTH)},
    "variables first": {"y": by_kind(BOTH).transpose("run", "kind", "time")},
    "Dataset": {"y": xr.Dataset({"u": on_time(U), "v": on_time(V).T})},
    "frames": {"y": {"u": pd.DataFrame(U, columns=AT), "v": on_time(V).to_pandas().iloc[:, ::-1]}},
    "a table for each row": {
        "y": [pd.DataFrame(row, columns=["u", "v"]) for row in BOTH],
        "index": [AT] * N,
    },
}


@cases(VARIABLES)
def test_variables(case):
    runs = pc.Ensemble(t=T, **case)
    assert_array_equal(runs.y, BOTH)
    assert_array_equal(runs.index, AT)
    read = pc.FieldData(**case).to_frame()
    for name, values in {"u": U, "v": V}.items():
        rows = read[read["output"] == name].iloc[:, [0, -2, -1]]
        assert_array_equal(rows, np.c_[np.repeat(range(N), 4), np.tile(AT, N), values.ravel()])


def test_variables_without_names_or_on_different_grids(tmp_path):
    np.save(tmp_path / "y.npy", BOTH)
    for y in (BOTH, BOTH.tolist(), da.from_array(BOTH), np.load(tmp_path / "y.npy", mmap_mode="r")):
        assert_array_equal(pc.Ensemble(t=T, y=y).y, BOTH)
        read = pc.FieldData(y=y).to_frame()
        assert list(read["output"][:2]) == ["y0", "y1"] and list(read["y"]) == list(BOTH.flat)
    runs = pc.Ensemble(t=T, y={"u": U, "v": V[:, :2]}, index={"u": AT, "v": [7, 9]})
    assert runs.index.to_dict("list") == {"output": list("uuuuvv"), "index": [*AT, 7, 9]}
    assert_array_equal(runs.y, np.hstack([U, V[:, :2]]))


# Variables within variables, whose names are joined

ROWS = 5
NESTED = {"a": BOTH[:ROWS], "b": BOTH[:ROWS] + 9}
NESTED_VALUES = np.stack(list(NESTED.values()), axis=-1).reshape(ROWS, 4, 4)
NAMED = ["a u", "b u", "a v", "b v"]
NUMBERED = ["a y0", "b y0", "a y1", "b y1"]


def nested(form):
    return {name: form(values) for name, values in NESTED.items()}


def tables_of(values):
    return [pd.DataFrame(row, columns=["u", "v"]) for row in values]


def by_row(variables):
    return [{name: rows[run] for name, rows in variables.items()} for run in range(ROWS)]


# Each entry has `y`, `index` and the names. Runs may be nested if each has its own grid.
NESTED_RUNS = {
    "dict of lists of arrays": (nested(list), [AT] * ROWS, NUMBERED),
    "dict of lists of tables": (nested(tables_of), [AT] * ROWS, NAMED),
    "list of dicts of arrays": (by_row(NESTED), [AT] * ROWS, NUMBERED),
    "list of dicts of tables": (by_row(nested(tables_of)), [AT] * ROWS, NAMED),
    "one shares its grid": (
        NESTED | {"b": list(NESTED["b"])},
        {"a": AT, "b": [AT] * ROWS},
        NUMBERED,
    ),
}
NESTED_MEASUREMENTS = NESTED_RUNS | {
    "dict of 3-D arrays": (NESTED, AT, NUMBERED),
    "dict of nested lists": (nested(np.ndarray.tolist), AT, NUMBERED),
    "dict of dask": (nested(da.from_array), AT, NUMBERED),
    "nested grids": (NESTED, {"b": AT, "a": {"y1": AT, "y0": AT}}, NUMBERED),
    "list of dicts of dicts": (
        by_row(nested(lambda y: [*map(dict, tables_of(y))])),
        [AT] * ROWS,
        NAMED,
    ),
}


@cases(NESTED_RUNS)
def test_nested_variables_of_runs(case):
    y, index, _ = case
    runs = pc.Ensemble(t=T[:ROWS], y=y, index=index, y_sd={"a": 1, "b": 2})
    assert_array_equal(runs.y, NESTED_VALUES)
    assert_array_equal(runs.index, AT)


@cases(NESTED_MEASUREMENTS)
def test_nested_variables_of_measurements(case):
    y, index, names = case
    read = pc.FieldData(x=X[:ROWS], y=y, index=index).to_frame()
    assert set(read["output"]) == set(names)
    for k, name in enumerate(names):
        rows = read.loc[read["output"] == name, ["experiment", "index", "y"]]
        wanted = [np.repeat(range(ROWS), 4), np.tile(AT, ROWS), NESTED_VALUES[..., k].ravel()]
        assert_array_equal(rows.T, wanted)


def test_nested_variables_of_one_experiment():
    dataset = xr.Dataset(nested(by_kind)).isel(run=0)
    for y in (dataset, dict(dataset), dataset.to_dataarray("gauge").transpose(..., "gauge")):
        read = pc.FieldData(y=y, index=AT).to_frame()
        assert list(read["output"]) == NAMED * 4 and set(read["experiment"]) == {0}
        assert_array_equal(read["y"], NESTED_VALUES[0].ravel())


NESTED_NOISE = {
    "by outer name": ({"noise_sd": {"b": 3, "a": 2}}, [2, 3, 2, 3]),
    "by both names": ({"noise_sd": {"a": {"y1": 2, "y0": 1}, "b": [3, 4]}}, [1, 3, 2, 4]),
    "each": ({"noise_sd": nested(lambda y: 1 + y**2)}, 1 + NESTED_VALUES**2),
    "weights": ({"noise_sd": 4, "weights": {"a": {"y0": 1, "y1": 4}, "b": 16}}, [4, 1, 2, 1]),
    "covariances": (
        {"noise_cov": {"a": {"y1": 3 * np.eye(4) + 1, "y0": np.eye(4)}, "b": 8 * np.eye(8) + 1}},
        [1, 3, 2, 3],
    ),
}


@cases(NESTED_NOISE)
def test_noise_of_nested_variables(case):
    given, sd = case
    read = pc.FieldData(y=NESTED, index=AT, **given).to_frame()
    assert_allclose(read["noise_sd"], np.broadcast_to(sd, NESTED_VALUES.shape).ravel())


# Gaps

GAPS = {
    "NaN": {"y": with_cell(U, (2, 1), np.nan)},
    "None": {"y": np.where(np.equal(U, U[2, 1]), None, U).tolist()},
    "mask": {"y": np.ma.masked_equal(U, U[2, 1])},
    "masked rows": {"y": list(np.ma.masked_equal(U, U[2, 1]))},
    "usual word": {"y": with_cell(U, (2, 1), "#N/A")},
    "declared word": {"y": with_cell(U, (2, 1), "Failed"), "missing_values": ["failed"]},
    "declared number": {"y": with_cell(U, (2, 1), -999), "missing_values": -999},
    "in float32": {"y": with_cell(U, (2, 1), -99.9).astype("f4"), "missing_values": "-99.9"},
    "in dask": {"y": da.from_array(with_cell(U, (2, 1), -999)), "missing_values": -999},
}


@cases(GAPS)
def test_gaps(case):
    with pytest.warns(UserWarning, match=r"1 of 8 runs failed.*rows 2\. `keep_partial=True`"):
        assert_array_equal(pc.Ensemble(t=T, **case).y, np.delete(U, 2, axis=0))
    assert_array_equal(pc.Ensemble(t=T, **case, keep_partial=True).y, GAPS["NaN"]["y"])
    assert_array_equal(pc.FieldData(**case).to_frame()["y"], np.delete(U, 9))


# What only runs, or only measurements, can be

GRIDS = [np.linspace(0, 4, 5 + run) for run in range(N)]
LINES = [drag * at + 1 for drag, at in zip(T.Drag, GRIDS, strict=True)]
RAGGED = {
    "lists": {"y": LINES, "index": GRIDS},
    "backwards": {"y": [y[::-1] for y in LINES], "index": [at[::-1] for at in GRIDS]},
    "Series": {"y": [pd.Series(y, at) for y, at in zip(LINES, GRIDS, strict=True)]},
    "cells of a table": {"y": pd.Series(LINES), "index": pd.Series(GRIDS)},
    "polars lists": {"y": pl.Series(LINES), "index": pl.Series(GRIDS)},
    "padded": {
        "y": pd.DataFrame(map(pd.Series, LINES)),
        "index": pd.DataFrame(map(pd.Series, GRIDS)),
    },
}


@cases(RAGGED)
def test_curves_on_grids_of_their_own(case):
    for grid in (None, AT):
        runs = pc.Ensemble(t=T, **case, grid=grid)
        assert_allclose(runs.y, np.outer(T.Drag, runs.index) + 1)
    read = pc.FieldData(**case).to_frame().sort_values(["experiment", "index"])
    assert_allclose(read[["index", "y"]].T, [np.hstack(GRIDS), np.hstack(LINES)])


def test_a_run_with_no_curve_has_failed():
    for nothing, grid in (([], []), (None, None), ([np.nan], ["?"])):
        with pytest.warns(UserWarning, match="1 of 8 runs failed.*rows 7"):
            runs = pc.Ensemble(t=T, y=[*LINES[:7], nothing], index=[*GRIDS[:7], grid])
        assert runs.t.equals(T[:7])


def test_labelled_outputs_in_each_runs_own_order():
    y = [row[:: (-1) ** run] for run, row in enumerate(U)]
    runs = pc.Ensemble(t=T, y=y, index=[LABELS[:: (-1) ** run] for run in range(N)])
    assert list(runs.index) == LABELS
    assert_array_equal(runs.y, U)


ONE_EXPERIMENT = {
    "curve": ({"y": U[0], "index": AT}, AT),
    "curve at a site": ({"y": U[0], "index": AT, "x": [3.0, 2.0]}, AT),
    "DataArray": ({"y": on_time(U)[0]}, AT),
    "row of a table": ({"y": Y.iloc[0]}, LABELS),
    "row with its controls": ({"y": Y.iloc[0], "x": X.iloc[0]}, LABELS),
    "dict of numbers": ({"y": dict(Y.iloc[0])}, LABELS),
    "dict of curves": ({"y": {"u": U[0]}, "index": AT}, AT),
    "blank lines": ({"y": [np.nan, *U[0]], "index": [None, *AT]}, AT),
}


@cases(ONE_EXPERIMENT)
def test_one_experiment(case):
    given, places = case
    read = pc.FieldData(**given).to_frame()
    assert set(read["experiment"]) == {0} and list(read["y"]) == list(U[0])
    assert list(read.iloc[:, -2]) == list(places)
    if "x" in given:
        assert read.iloc[0, 1:3].tolist() == [3, 2]


SD = 1 + U[:3] / 8
NOISE = {
    "number": (2, 2),
    "by row": (SD[:, 0], SD[:, :1]),
    "by output": (SD[0], SD[0]),
    "column": (SD[:, :1], SD[:, :1]),
    "each": (SD, SD),
    "dict by label": (dict(zip(LABELS[::-1], SD[0, ::-1], strict=True)), SD[0]),
    "Series by label": (pd.Series(SD[0], LABELS)[::-1], SD[0]),
    "DataArray by label": (xr.DataArray(pd.Series(SD[0], LABELS)[::-1]), SD[0]),
    "Series by row": (pd.Series(SD[:, 0]), SD[:, :1]),
    "frame": (pd.DataFrame(SD, columns=LABELS).iloc[:, ::-1], SD),
}


@cases(NOISE)
def test_noise(case):
    given, sd = case
    wanted = np.broadcast_to(sd, SD.shape).ravel()
    assert_allclose(pc.FieldData(y=Y[:3], noise_sd=given).to_frame()["noise_sd"], wanted)
    weighted = pc.FieldData(y=Y[:3], noise_sd=1, weights=given)
    assert_allclose(weighted.to_frame()["noise_sd"], wanted**-0.5)
    assert len(pc.Ensemble(t=T[:3], y=Y[:3], y_sd=given)) == 3


EACH = 1 + np.abs(BOTH[:3]) / 8
NOISE_OF_VARIABLES = {
    "by variable": ([2, 3], [2, 3]),
    "dict": ({"V": 3, "u": 2}, [2, 3]),
    "Series": (pd.Series({"v": 3, "u": 2}), [2, 3]),
    "DataArray by variable": (xr.DataArray([3, 2], {"kind": ["v", "u"]}), [2, 3]),
    "by output": (EACH[0, :, 0], EACH[0, :, :1]),
    "by row": (EACH[:, 0, 0], EACH[:, :1, :1]),
    "by output and variable": (EACH[0], EACH[0]),
    "by row and output": (EACH[:, :, 0], EACH[:, :, :1]),
    "with a last axis of one": (EACH[:, :, :1], EACH[:, :, :1]),
    "each": (EACH, EACH),
    "DataArray": (by_kind(EACH), EACH),
    "Dataset": (by_kind(EACH).to_dataset("kind"), EACH),
}


@cases(NOISE_OF_VARIABLES)
def test_noise_of_variables(case):
    given, sd = case
    field = pc.FieldData(y={"u": U[:3], "v": V[:3]}, index=AT, noise_sd=given)
    assert_allclose(field.to_frame()["noise_sd"], np.broadcast_to(sd, EACH.shape).ravel())


def test_noise_of_ragged_curves_and_covariances():
    def sd(**given):
        return list(pc.FieldData(**given).to_frame()["noise_sd"])

    ragged = {"y": [[1.0], [2.0, 3.0]], "index": [[0.1], [0.2, 0.1]]}
    assert sd(**ragged, noise_sd=[2, [3, 4]]) == [2, 3, 4]
    assert sd(**ragged, noise_cov=[np.eye(1), [[9, 1], [1, 16]]]) == [1, 3, 4]
    assert sd(y=[1.0, np.nan, 2], noise_cov=np.diag([4, 1, 9])) == [2, 3]
    named = pd.DataFrame(np.diag([1, 4, 9, 16]), LABELS, LABELS).iloc[[1, 0, 3, 2], ::-1]
    assert sd(y=Y[:2], noise_cov=named) == [1, 2, 3, 4] * 2
    by_variable = {"v": 9 * np.eye(4), "u": 3 * np.eye(4) + 1}
    assert sd(y={"u": U[:1], "v": V[:1]}, noise_cov=by_variable) == [2, 3] * 4


# Long tables

DESIGN = pd.concat([T, X], axis=1).assign(run=[f"r{run + 5}" for run in range(N)])
LONG = pd.DataFrame({"run": DESIGN.run.repeat(4), "time": np.tile(AT, N), "u": U.ravel()})
LONG = LONG.reset_index(drop=True).sample(frac=1, random_state=0)
WHOLE = LONG.merge(DESIGN)
COLUMNS = {"t": list(T), "x": list(X)}
LONG_TABLES = {
    "columns": (WHOLE, COLUMNS),
    "names from bounds": (WHOLE, {"bounds": {"drag": (0, 1), "mass": (0, 9)}, "x": list(X)}),
    "one table of inputs": (LONG, {"t": DESIGN, "x": list(X)}),
    "two tables of inputs": (LONG, {"t": T.set_index(DESIGN.run), "x": X.assign(ID=DESIGN.run)}),
    "polars": (pl.from_pandas(LONG), {"t": pl.from_pandas(DESIGN), "x": list(X)}),
    "arrow": (pa.Table.from_pandas(WHOLE), COLUMNS),
    "dict": (WHOLE.to_dict("list"), COLUMNS),
    "records": (WHOLE.to_dict("records"), COLUMNS),
    "row labels": (WHOLE.set_index(["run", "time"]), COLUMNS),
    "xarray": (LONG.set_index(["run", "time"]).to_xarray(), {"t": DESIGN, "x": list(X)}),
    "csv with its index": (through_csv(WHOLE), COLUMNS),
    "text": (through_csv(WHOLE, dtype=str), COLUMNS),
    "blank lines and a note": (from_text(WHOLE.to_csv() + ",,\n,,\nsee over"), COLUMNS),
    "empty columns": (WHOLE.assign(**{" ": " ", "Unnamed: 9": np.nan}), COLUMNS),
    "untidy header": (WHOLE.rename(columns={"run": " Run ID", "time": "Time (s) "}), COLUMNS),
    "unusual names": (
        WHOLE.rename(columns={"run": "job", "time": "depth"}),
        COLUMNS | {"experiment": "job", "value": "u"},
    ),
    "inputs given once": (WHOLE.assign(mass=WHOLE.mass.where(WHOLE.time == 1)), COLUMNS),
}


@cases(LONG_TABLES)
def test_long_tables_of_runs(case):
    table, options = case
    runs = pc.Ensemble.from_long(table, **options)
    assert runs.t.equals(T) and runs.x.equals(X)
    assert_array_equal(runs.y, U)
    assert_array_equal(runs.index, AT)


def test_long_tables_of_variables_labels_and_scalars():
    wide = LONG.assign(v=V.ravel()[LONG.index])
    melted = wide.melt(["run", "time"])
    assert_array_equal(pc.Ensemble.from_long(wide, t=DESIGN, value=["u", "v"]).y, BOTH)
    assert_array_equal(pc.Ensemble.from_long(melted, t=DESIGN, sd={"u": 1, "v": 0}).y, BOTH)
    labelled = pc.Ensemble.from_long(melted[melted.time == 1].drop(columns="time"), t=DESIGN)
    assert list(labelled.index) == ["u", "v"]
    assert_array_equal(labelled.y, BOTH[:, 1])
    scalar = pc.Ensemble.from_long(T.assign(y=U[:, 0]), t=list(T))
    assert scalar.index is None
    assert_array_equal(scalar.y, U[:, 0])


@pytest.mark.parametrize("at", [DATES, DATES.astype(str), LAGS, LAGS.astype(str)])
def test_long_tables_along_dates(at):
    read = pc.FieldData.from_long(pd.DataFrame({"time": at, "y": AT})[::-1]).to_frame()
    assert list(read["time"]) in (list(DATES), list(LAGS)) and list(read["y"]) == list(AT)


def test_long_tables_of_measurements():
    table = WHOLE.assign(sd=WHOLE.u / 8, w=4.0, gauge=np.where(WHOLE.time > 1, "b", "a"))
    table.loc[0, "u"] = -999
    field = pc.FieldData.from_long(
        table, x="height", value="u", variable="gauge", weights="w", missing_values=-999
    )
    read = field.to_frame().set_index(["experiment", "time"])
    wanted = table[1:].set_index(["run", "time"]).loc[read.index]
    assert len(read) == len(table) - 1 and list(read["output"]) == list(wanted["gauge"])
    assert_array_equal(read[["height", "y", "noise_sd"]], wanted[["height", "u", "sd"]] / [1, 1, 2])
    replicates = {"id": [2, 1, 1], "h": [5.0, 3, 3], "y": [0.5, 0.75, 0.25], "sd": [1, 2, 3]}
    read = pc.FieldData.from_long(replicates, x="h").to_frame()
    assert read.to_numpy().tolist() == [[1, 3, 0.25, 3], [1, 3, 0.75, 2], [2, 5, 0.5, 1]]


# Further runs

FURTHER = {
    "the same form": ({"y": U[:5], "index": AT}, {"y": U[5:], "index": AT}, U),
    "another order": ({"y": U[:5], "index": AT}, {"y": U[5:, ::-1], "index": AT[::-1]}, U),
    "no index": ({"y": U[:5], "index": AT}, {"y": U[5:]}, U),
    "labels": ({"y": Y[:5]}, {"y": Y[5:].rename(columns=str.upper).iloc[:, ::-1]}, U),
    "scalars": ({"y": U[:5, 0]}, {"y": U[5:, 0]}, U[:, 0]),
    "variables": ({"y": {"u": U[:5], "v": V[:5]}}, {"y": {"v": V[5:], "u": U[5:]}}, BOTH),
    "ragged, then not": ({"y": list(U[:5]), "index": [AT] * 5}, {"y": U[5:], "index": AT}, U),
    "resampled to the first": (
        {"y": np.outer(T.Drag[:5], AT) + 1, "index": AT},
        {"y": LINES[5:], "index": GRIDS[5:]},
        np.outer(T.Drag, AT) + 1,
    ),
}


@cases(FURTHER)
def test_extend(case):
    first, second, y = case
    x = X.assign(metal=["tin"] * 6 + ["iron"] * 2)
    more = pc.Ensemble(t=T.iloc[5:, ::-1], x=x.iloc[5:, ::-1], **second)
    runs = pc.Ensemble(t=T[:5], x=x[:5], **first, bounds={"Drag": (0, 2)}).extend(more)
    assert runs.t.equals(T) and runs.x.to_dict("list") == x.to_dict("list")
    assert runs.bounds == {"Drag": (0, 2), "mass": (1, N)}
    assert_allclose(runs.y, y)


# What a simulator returns

BOUNDS = {"Drag": (0, 1)}
# Each entry has a function of the curves `(sites, 4)`, the `index`, and how the runs show those.
RETURNED = {
    "vector": (lambda u: u[:, 0], None, U[:, 0]),
    "list": (lambda u: list(u[:, 0]), None, U[:, 0]),
    "Series": (lambda u: pd.Series(u[:, 0]), None, U[:, 0]),
    "matrix": (lambda u: u, AT, U),
    "nested lists": (lambda u: u.tolist(), AT, U),
    "masked": (np.ma.array, AT, U),
    "DataArray": (xr.DataArray, AT, U),
    "frame": (lambda u: pd.DataFrame(u, columns=LABELS).iloc[:, ::-1], LABELS, U),
    "polars": (lambda u: pl.DataFrame(u[:, ::-1], LABELS[::-1], orient="row"), LABELS, U),
    "dict of numbers": (lambda u: dict(zip(LABELS, u.T, strict=True)), None, U),
    "dict of curves": (lambda u: {"u": u, "v": -u}, AT, np.stack([U, -U], axis=-1)),
    "grids by variable": (
        lambda u: {"u": u, "v": -u[:, :1]},
        {"v": [9.0], "u": AT},
        np.hstack([U, -U[:, :1]]),
    ),
}


def simulator_of(wrap, index):
    return pc.Simulator(lambda x, theta: wrap(theta[0] * AT + x), bounds=BOUNDS, index=index)


def run(simulator, design=DESIGN[["Drag", "height"]], **options):
    with ThreadPoolExecutor(1) as pool:
        return pc.run_design(simulator, design, executor=pool, progressbar=False, **options)


@cases(RETURNED)
def test_what_a_run_returns(case):
    wrap, index, y = case
    assert_array_equal(run(simulator_of(wrap, index)).y, y)


@cases(RETURNED)
def test_what_a_simulator_returns_at_the_field_sites(case):
    wrap, index, _ = case
    x = np.array([[3.0], [1.0]])
    field = pc.FieldData(x=x, y=wrap(AT / 2 + x), index=index, noise_sd=1)
    model = pc.calibration_model(simulator_of(wrap, index), field)
    no_misfit = -len(field.to_frame()) * np.log(2 * np.pi) / 2
    assert log_likelihood(model, theta=[0.5]) == pytest.approx(no_misfit)


FAILED = {
    "returned None": lambda: None,
    "returned NaN or inf": lambda: np.ma.masked_less(AT, 1),
    "returned complex numbers": lambda: AT * 1j,
    r"returned shape \(2, 2\)": lambda: np.eye(2),
    r"returned shape \(1, 4, 2\)": lambda: {"a": BOTH[:1]},
    "returned 2 outputs, not 4": lambda: AT[:2],
    "raised ZeroDivisionError": lambda: 1 / 0,
}


@pytest.mark.parametrize("cause", FAILED)
def test_a_run_that_fails(cause):
    with pytest.warns(UserWarning, match=f"1 of 8 runs failed and are left out: 1 {cause}"):
        runs = run(lambda x, t: FAILED[cause]() if x == 1 else t[0] * AT + x, bounds=BOUNDS)
    assert_array_equal(runs.y, np.delete(U, 2, axis=0))
    assert list(runs.failures.index) == [2]


@cases(TABLES | REARRANGED)
def test_tables_as_designs(case):
    runs = run(simulator_of(lambda u: u, AT), case(DESIGN[["Drag", "height"]]))
    assert_array_equal(runs.y, U)


# Where to predict


@pytest.fixture(scope="module")
def emulator():
    runs = pc.Ensemble(t=T, x=X, y=Y)
    return pc.GPEmulator.fit(runs, nugget=1e-6, lengthscales=[20, 9, 2, 20], progressbar=False)


@cases(TABLES | REARRANGED | {"arrays": np.array, "lists": lambda f: f.to_numpy().tolist()})
def test_tables_of_points(emulator, case):
    assert emulator.predict(t=case(T), x=case(X)).identical(emulator.predict(t=T, x=X))


POINTS = {
    "vector": list,
    "dict": lambda row: dict(row[::-1]),
    "Series": lambda row: row[::-1],
    "DataArray": lambda row: xr.DataArray(row[::-1]),
    "Dataset": lambda row: xr.Dataset(dict(row[::-1])),
}


@cases(POINTS)
def test_one_point_goes_with_every_row(emulator, case):
    wanted = emulator.predict(t=T.iloc[[0] * N].to_numpy(), x=X)["mean"]
    assert_allclose(emulator.predict(t=case(T.iloc[0]), x=X)["mean"], wanted)


@pytest.fixture(scope="module")
def predict():
    """The simulator `x + Drag * index`, at `Drag` = 0.5, wherever it is asked for."""
    simulator = simulator_of(lambda u: u, AT)
    field = pc.FieldData(x={"height": [3.0, 1.0]}, y=AT / 2 + [[3], [1]], index=AT, noise_sd=1)
    model = pc.calibration_model(simulator, field)
    posterior = posterior_at(model, theta=[0.5])
    return lambda **where: pc.predict(posterior, model=model, progressbar=False, **where)


@cases({"list": list, "Series": pd.Series, "polars": pl.Series, "DataArray": xr.DataArray})
def test_sites_and_outputs_of_a_prediction(predict, case):
    result = predict(x=case([2.0, 1.5]), index=case([3.0, 0.75]))
    assert list(result["index"]) == [3, 0.75] and list(result["height"]) == [2, 1.5]
    assert_allclose(result["simulator"][0, 0], [[3.5, 2.375], [3, 1.875]])


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"index": [1, 5]}, r"point 5.0, which is outside the simulator's grid \(\[0.5, 4\]\)"),
        ({"index": ["peak"]}, "has the labels 'peak', but the simulator's outputs have none"),
        ({"index": PLACES}, "has 2 coordinates for each output"),
        ({"index": LAGS}, "holds durations, but the simulator's index holds numbers"),
        ({"x": {"depth": [1.0]}}, "missing 'height'"),
        ({"x": {"height": ["tall"]}}, "'tall', which is not a number"),
        ({"x": np.ones((3, 2))}, "has 2 columns, but must have 1"),
        ({"x": [np.nan]}, "NaN or inf"),
        ({"x": []}, "has no rows"),
    ],
)
def test_refused_places(predict, where, message):
    with pytest.raises(ValueError, match=message):
        predict(**where)


# Refusals and warnings

BAD_OUTPUTS = [
    ({"y": Y[:5]}, "has 8 rows but `y` has 5"),
    ({"y": U.T}, "transposed"),
    ({"y": U.T, "index": AT}, "transposed"),
    ({"y": Y.sort_values("peak")}, "row labels of `.` and `y` disagree"),
    ({"y": Y.set_axis(["a", "b", "c", "a "], axis=1)}, "duplicate name 'a'"),
    ({"y": Y.set_axis(["a", "b", "c", "a.1"], axis=1)}, "how pandas reads a duplicate name"),
    ({"y": Y.set_axis(["a", "b", "c", "Unnamed: 3"], axis=1)}, "values but no name"),
    ({"y": Y.set_axis(["Unnamed: 0", "b", "c", "d"], axis=1)}, "values but no name"),
    ({"y": from_text(Y.to_csv(sep=";"))}, "Read it with `sep=';'`"),
    ({"y": with_cell(U, (2, 1), "1,5")}, "'1,5', whose comma could be a decimal comma"),
    ({"y": with_cell(U, (2, 1), "<0.1")}, "'<0.1', which is not a number"),
    ({"y": U * 1j}, "complex128 values"),
    ({"y": Y.assign(peak=DATES[0])}, "only control inputs and an `index` may"),
    ({"y": {"a": U[:, 0], "b": U[1:, 0]}}, "1-D columns of one length"),
    ({"y": np.ones((N, 2, 2, 2))}, "Flatten the other axes"),
    ({"y": LINES}, "rows of `y` differ in length"),
    ({"y": [row[: 2 + run % 2] for run, row in enumerate(BOTH)]}, "rows of `y` differ in shape"),
    ({"y": LINES, "index": GRIDS[:7]}, "8 curves but `index` has 7 grids"),
    ({"y": LINES, "index": GRIDS[::-1]}, "Curve 0 of `y` has 5 values but its grid"),
    ({"y": list(U), "index": [LABELS] + [AT] * 7}, "grids in `index` are of different kinds"),
    ({"y": list(U), "index": [LAGS] + [AT] * 7}, "holds numbers, but another holds durations"),
    ({"y": [[]] * N, "index": [[]] * N}, "Every curve of `y` is empty"),
    ({"y": BOTH, "index": np.arange(8)}, "Flatten an image"),
    ({"y": {"u": U, "v": V[:, 0]}}, "'v' has one dimension"),
    ({"y": {"u": U, "v": V[:5]}}, r"`y\['u'\]` has 8 rows but `y\['v'\]` has 5"),
    ({"y": {"u": U, "v": on_time(V)}}, "Only some variables of `y` carry coordinates"),
    ({"y": {"u": U, "v": V}, "index": {"u": AT}}, "`index` is missing 'v'"),
    ({"index": [1, 2]}, "`index` has 2 entries but `y` has 4"),
    ({"index": [1, 2, np.nan, 3]}, "`index` has NaN"),
    ({"x": X.mask(X == 5)}, "`x` has NaN or inf in column 'height', row 6"),
    ({"x": X.astype(object).mask(X == 5, "5O")}, "'height'.*'5O'.*category"),
    ({"x": {"day": [DATES[0], DATES[0].tz_localize(None)] * 4}}, "with and without a time zone"),
    ({"missing_values": True}, "`missing_values` is True"),
]
BAD_RUNS = [
    ({"t": T.to_numpy().T}, "transposed"),
    ({"t": T.mask(T == 3)}, "NaN or inf in column 'mass'"),
    ({"t": T.assign(mass="heavy")}, "'heavy', which is not a number"),
    ({"t": through_csv(T.sort_values("Drag")), "y": through_csv(Y)}, "row labels"),
    ({"t": [], "x": None, "y": []}, "`t` is empty"),
    ({"x": T}, "both `t` and `x`"),
    ({"y": {"a": BOTH, "b": BOTH}, "index": AT}, "Flatten the other axes"),
    ({"y": U[:, :0]}, "`y` has no columns"),
    ({"y": Y * np.nan}, "Every run has NaN or inf"),
    ({"y": Y.assign(rise=np.nan), "keep_partial": True}, "Columns 2 of `y` have a value in fewer"),
    ({"y": U[:, 0], "index": np.arange(N)}, "`index` has 8 entries but `y` has 1"),
    ({"index": [1, 2, 3, 1]}, "duplicate entry 1"),
    ({"y": {"u": U, "v": V}, "index": [1, 2, 3, 1]}, "duplicate entry .*1"),
    ({"grid": AT}, "`grid` is for runs that each have their own"),
    ({"y": list(U), "index": [LABELS] * N, "grid": AT}, "`grid` is for runs"),
    ({"y": LINES, "index": GRIDS, "grid": LABELS}, "`grid` must be one column"),
    (
        {"y": {"u": np.where(AT < 2, U, np.nan), "v": np.where(AT < 2, np.nan, V)}}
        | {"index": [AT] * N},
        "no stretch in common",
    ),
    ({"y": list(U), "index": [[1, 1, 2, 2]] * N}, "several values of `y` at most entries"),
    ({"y": list(U), "index": [list("abca")] * N}, "Run 0 has several values at 'a'"),
    ({"y": list(U), "index": [PLACES + 9 * run for run in range(N)]}, "only curves along one"),
    ({"y": {"u": list(U), "v": list(V * np.nan)}, "index": [AT] * N}, r"Every value of `y\['v'\]`"),
    ({"bounds": {"drags": (0, 1)}}, "unknown name 'drags'.*'Drag', 'mass'"),
    ({"bounds": {"mass": (2, 1)}}, "lower first"),
    ({"bounds": {"mass": (100, 200)}}, "Check the units"),
    ({"bounds": [(0, 1)]}, "must map names to ranges"),
    ({"t": T.to_numpy(), "bounds": {"a": (0, 3)}}, "2 unnamed columns"),
    ({"x": -X, "log_scale": "wind"}, "`x` has the value -3 for it"),
    ({"bounds": {"mass": (0, 9)}, "log_scale": "mass"}, "its `bounds` start at 0"),
    ({"x": {"a": list("ab") * 4}, "log_scale": "a"}, "holds categories"),
    ({"x": {"a": list(DATES) * 2}, "log_scale": "a"}, "holds dates"),
    ({"y_sd": -1}, "`y_sd` is -1.0 for a value in row 0, but must be finite and not negative"),
    ({"y_sd": [1, 2]}, r"`y_sd` has shape \(2,\), which does not fit"),
    ({"reality": "truth"}, "reality='truth' is unknown"),
    ({"keep_partial": "yes"}, "Give True or False"),
]
BAD_MEASUREMENTS = [
    ({"y": with_cell(U, (2, 1), np.inf)}, "`y` has inf in row 2"),
    ({"y": Y * np.nan}, "no measurements"),
    ({"noise_sd": 0.0}, "`noise_sd` is 0.0 for a measurement in row 0, but must be positive"),
    ({"weights": with_cell(U, (2, 1), np.nan)}, "`weights` is nan for a measurement in row 2"),
    ({"weights": [1, 2]}, "does not fit"),
    ({"noise_sd": Y.sort_values("peak")}, "row labels of `y` and `noise_sd` disagree"),
    ({"noise_sd": {"peak": 1}}, "missing 'Delay', 'rise', 'fall'"),
    ({"x": X[:4], "y": Y[:4], "noise_sd": AT}, r"unclear.*\(4, 1\)"),
    ({"x": X[:2], "y": BOTH[:2], "noise_sd": [1, 2]}, "as many variables as it has rows"),
    ({"y": LINES, "index": GRIDS, "noise_sd": [AT] * N}, "4 values for curve 0, which has 5"),
    ({"noise_cov": np.ones((4, 4))}, "not positive definite"),
    ({"noise_cov": np.eye(4) + np.eye(4, k=1) / 2}, "not symmetric"),
    ({"noise_cov": np.eye(4) * np.nan}, "has NaN or inf"),
    ({"noise_cov": np.eye(3)}, r"must be \(4, 4\)"),
    ({"noise_cov": [np.eye(4)] * 3}, "3 matrices but `y` has 8 experiments"),
    ({"noise_cov": np.eye(4), "noise_sd": 1}, "one or the other"),
]


@pytest.mark.parametrize(("change", "message"), BAD_OUTPUTS + BAD_RUNS)
def test_refused_runs(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pc.Ensemble(**{"t": T, "x": X, "y": Y} | change)


@pytest.mark.parametrize(("change", "message"), BAD_OUTPUTS + BAD_MEASUREMENTS)
def test_refused_measurements(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pc.FieldData(**{"x": X, "y": Y} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y.assign(mood=1.0)}, "unknown name 'mood'"),
        ({"y": U[:, :2]}, "2 outputs.*has 4"),
        ({"y": U[:, 0]}, "1-D, so it holds scalar experiments"),
        ({"y": U, "index": AT}, "holds numbers, but the simulator's outputs have the labels"),
        ({"y": BOTH}, "the simulator has no variables on a grid"),
        ({"x": X[["wind"]]}, "missing 'height'"),
        ({"x": X.assign(sun=1.0)}, "unknown name 'sun'"),
        ({"x": X.assign(wind="calm")}, "categories 'calm', but that input is a number"),
        ({"x": None}, "no `x`"),
    ],
)
def test_measurements_that_do_not_fit_the_runs(emulator, change, message):
    with pytest.raises(ValueError, match=message):
        pc.calibration_model(emulator, pc.FieldData(**{"x": X, "y": Y} | change))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LONG, {"t": None}, "`t` is missing"),
        (3, {}, "cannot be read as a table"),
        (LONG[:0], {}, "`table` is empty"),
        (from_text("Report,,\nrun,time,u\nr5,1,2"), {}, "skiprows"),
        (from_text("sep=,\nrun,time\nr5,1"), {}, "skiprows"),
        (from_text("run;time;u\nr5;1,5;2,5"), {}, "sep=';'"),
        (pa.table([["r5"], [1.0], [2.0]], names=["run", "u", "u"]), {"value": "u"}, "duplicate"),
        (LONG[["run", "u", "u"]], {"value": "u"}, "two columns 'u'"),
        (pa.table({"run": [b"caf\xe9"], "u": [1.0]}), {}, "not UTF-8"),
        (LONG, {"value": "speed"}, "names the column 'speed'"),
        (LONG, {"value": U}, "Give the name of a column"),
        (LONG, {"value": "u", "index": "u"}, "has two roles"),
        (LONG, {"run": "run", "experiment": "run"}, "mean the same"),
        (LONG, {"x": "lod"}, "names 'lod', but `t` has"),
        (LONG, {"sd": [1, 2]}, "must be the name of a column, a number, or a dict"),
        (LONG.assign(a=1, b=1), {"sd": ["a", "b"]}, "`sd` names 2 columns"),
        (LONG.assign(sd=-1), {}, "`y_sd` is -1.0"),
        (LONG.assign(w=1.0), {}, "unclear which column of `table` holds the values"),
        (LONG.assign(date=1.0), {"value": "u"}, "'time', 'date' of `table` could be the index"),
        (LONG.assign(w=1, k="a"), {"value": ["u", "w"], "variable": "k"}, "Leave out `variable`"),
        (LONG.assign(u=np.nan), {}, "has no values"),
        (LONG.assign(z=LONG.time), {"x": "z"}, "changes within run"),
        (LONG.assign(time="03/04/2024"), {}, "pd.to_datetime"),
        (LONG.assign(time="3 Apr 2024"), {}, "pd.to_datetime"),
        (LONG.assign(time=LONG.time.mask(LONG.index == 3)), {}, "NaN or inf in column 'time'"),
        (LONG.assign(run=LONG.run.mask(LONG.index == 3)), {}, "'run' of `table` is empty in row 3"),
        (LONG.assign(variable=["heat."] + ["heat"] * 31), {}, "'heat.' in fewer than 3 runs"),
        (pd.concat([LONG, LONG.assign(u=99.0)]), {}, "several values"),
        (LONG.drop(columns="run"), {}, "tells the runs apart"),
        (LONG, {"t": DESIGN[1:]}, "has no row for 'r5'"),
        (LONG, {"t": T}, "unclear which of its rows"),
        (LONG, {"t": pd.concat([DESIGN, DESIGN[:1]])}, "several rows for 'r5'"),
    ],
)
def test_refused_long_tables(table, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pc.Ensemble.from_long(table, **{"t": DESIGN} | options)


def test_columns_of_different_lengths():
    uneven = {"run": ["r5", "r6"], "u": [1.0, 2, 3]}
    with pytest.raises(TypeError, match="`table` is a dict, which cannot be read as a table"):
        pc.FieldData.from_long(uneven)
    with pytest.raises(TypeError, match="`t` is a dict, which cannot be read as a table"):
        pc.Ensemble.from_long(LONG, t=uneven)
    with pytest.raises(ValueError, match="`y` must hold 1-D columns of one length"):
        pc.FieldData(y=uneven)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y.assign(mass=T.mass)}, "'mass' is also a column of `y`"),
        ({"y": T.mass}, "'mass' is also a column of `y`"),
        ({"t": pd.concat([T[:7], T[:7].sum().to_frame(7).T])}, "sum of the others"),
        ({"x": {"metal": ["steel", "steel."] * 4}}, "differ only by punctuation"),
        ({"y": with_cell(U, 3, -9999)}, r"-9999 in rows 3, .*`missing_values=\[-9999\]`"),
        ({"y": with_cell(U, (5, 0), np.inf)}, "1 of 8 runs failed"),
        (
            {"y": [[1, 9, 1, 1, 1], *LINES[1:]], "index": [[0, 1, 1, 2, 4], *GRIDS[1:]]},
            "Runs 0 have very different values",
        ),
        (
            {"y": [LINES[0][:2], *LINES[1:]], "index": [GRIDS[0][:2], *GRIDS[1:]]},
            "do not reach from 0 to 4.*`grid=` can set a shorter",
        ),
    ],
)
def test_warnings_about_runs(change, message):
    with pytest.warns(UserWarning, match=message) as caught:
        pc.Ensemble(**{"t": T, "y": Y} | change)
    assert [warning.filename for warning in caught] == [__file__]
