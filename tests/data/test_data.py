"""Untidy data give the same result as clean data, or an error that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmcalib as pc
from pmcalib.data.grids.index import read_index
from pmcalib.data.grids.interpolation import conform, interpolation
from pmcalib.discrepancies.problem import Problem
from pmcalib.model.mistakes import warn_of_mistakes

rng = np.random.default_rng(0)
T = pd.DataFrame({"Drag": rng.permutation(24) / 8, "mass": rng.permutation(24) * 1.0})
X = pd.DataFrame({"height": rng.permutation(24) / 4, "wind": rng.permutation(24) * 2.0})
Y = pd.DataFrame({"time": T.Drag + X.height, "Speed": T.mass - X.wind, "spin": T.Drag * T.mass})
GRID = np.array([0.0, 1.0, 3.0])


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()))


def through_excel(frame):
    frame.to_excel(file := io.BytesIO())
    return pd.read_excel(file)


def with_empty_rows(frame):
    return frame.reindex([-1, *frame.index[:2], -2, *frame.index[2:], -3]).reset_index(drop=True)


UNTIDY = {
    "csv with its index": through_csv,
    "excel with its index": through_excel,
    "empty rows": with_empty_rows,
    "empty column": lambda f: f.assign(**{"Unnamed: 7": np.nan}),
    "spaces": lambda f: f.rename(columns=lambda name: f"\ufeff {name}\u00a0"),
    "float32": lambda f: f.astype("float32"),
    "nullable": lambda f: with_empty_rows(f).convert_dtypes(),
    "text": lambda f: f.map(lambda value: f" {value} ".replace("-", "\u2212")),
    "dict": lambda f: f.to_dict("list"),
    "records": lambda f: f.to_records(index=False),
    "DataArray": xr.DataArray,
    "Dataset": xr.Dataset,
}
REARRANGED = {
    "column order": lambda f: f[f.columns[::-1]],
    "case": lambda f: f.rename(columns=str.swapcase),
}


@pytest.fixture(scope="module")
def emulator():
    return pc.GPEmulator.fit(pc.Ensemble(t=T, x=X, y=Y), nugget=1e-6, lengthscales=[9, 90, 5, 40])


@pytest.fixture(scope="module")
def on_grid():
    runs = pc.Ensemble(t=T, x=X, y=Y.to_numpy(), index=GRID)
    return pc.GPEmulator.fit(runs, nugget=1e-6, lengthscales=[9, 90, 5, 40])


def misfit(source, **field):
    """Residuals and noise variances, which are all that the likelihood sees of the field data."""
    problem = Problem.locate(source._core, pc.FieldData(**field))
    return np.array(sorted(zip(problem.residuals[0].round(9), problem.noise.variance, strict=True)))


@pytest.mark.parametrize("change", UNTIDY.values(), ids=UNTIDY)
def test_untidy_runs(change):
    runs = pc.Ensemble(t=change(T), x=change(X), y=change(Y))
    assert runs.t.equals(T) and runs.x.equals(X)
    np.testing.assert_array_equal(runs.y, Y)
    assert list(runs._core.index.labels) == list(Y)


@pytest.mark.parametrize("change", (UNTIDY | REARRANGED).values(), ids=UNTIDY | REARRANGED)
def test_untidy_field_data_and_queries(emulator, change):
    x, y, sd = X[:4], Y[:4], 0.5 + Y[:4].abs()
    expected = misfit(emulator, x=x, y=y, noise_sd=sd)
    np.testing.assert_allclose(
        misfit(emulator, x=change(x), y=change(y), noise_sd=change(sd)), expected
    )
    assert emulator.predict(t=change(T[:4]), x=change(x)).identical(emulator.predict(t=T[:4], x=x))


def test_noise_is_matched_by_name(emulator):
    sd = pd.Series({"time": 1.0, "Speed": 2.0, "spin": 3.0})
    expected = misfit(emulator, x=X[:3], y=Y[:3], noise_sd=[sd.to_numpy()])
    covariance = pd.DataFrame(np.diag(sd**2), sd.index, sd.index).iloc[[1, 0, 2], ::-1]
    for noise in [{"noise_sd": sd[::-1]}, {"noise_sd": dict(sd[::-1])}, {"noise_cov": covariance}]:
        np.testing.assert_allclose(misfit(emulator, x=X[:3], y=Y[:3], **noise), expected)
    one = misfit(emulator, x=X.iloc[0][::-1], y=Y.iloc[0][::-1], noise_sd=sd)
    np.testing.assert_allclose(one, misfit(emulator, x=X[:1], y=Y[:1], noise_sd=[sd.to_numpy()]))


def test_every_way_to_give_curves(on_grid):
    grid, y = np.array([0.5, 2.0, 3.0]), np.array([[1.0, 2.0, 3.0], [4.0, np.nan, 6.0]])
    expected = misfit(on_grid, x=X[:2], y=y, index=grid)
    ways = [
        {"y": y[:, ::-1], "index": grid[::-1]},
        {"y": [y[0][[1, 0, 2]], [4, 6]], "index": [grid[[1, 0, 2]], [0.5, 3]]},
        {"y": xr.DataArray(y, {"time": grid}, ("experiment", "time"))},
        {"y": pd.DataFrame(y, columns=["0.5", "2", "3.0"])},
        {"y": np.ma.masked_equal(np.nan_to_num(y, nan=-999), -999), "index": grid},
    ]
    for way in ways:
        np.testing.assert_allclose(misfit(on_grid, x=X[:2], **way), expected)


@pytest.mark.parametrize("order", [[2, 1, 0], [1, 2, 0]])
def test_the_simulators_grid_may_be_in_any_order(on_grid, order):
    runs = pc.Ensemble(t=T, x=X, y=Y.to_numpy()[:, order], index=GRID[order])
    shuffled = pc.GPEmulator.fit(runs, nugget=1e-6, lengthscales=[9, 90, 5, 40])
    field = {"x": X[:1], "y": [1.0, 2.0], "index": [0.3, 2.5]}
    np.testing.assert_allclose(misfit(shuffled, **field), misfit(on_grid, **field), atol=1e-7)


@pytest.mark.parametrize("scattered", [False, True])
def test_interpolation_in_two_dimensions_is_exact_for_a_plane(scattered):
    rng = np.random.default_rng(1)
    grid = rng.permutation(np.stack(np.meshgrid([0, 1, 4.0], [0, 10, 15, 30.0]), -1).reshape(-1, 2))
    grid = np.vstack([grid, [[2, 12]]]) if scattered else grid
    points = np.vstack([rng.random((20, 2)) * [4, 30], grid[:2]])
    source = read_index(pd.DataFrame(grid, columns=["r", "z"]))
    target = conform(read_index(pd.DataFrame(points[:, ::-1], columns=["Z", "r"])), source)
    np.testing.assert_allclose(
        interpolation(source, target) @ (grid @ [2, -1]), points @ [2, -1], atol=1e-10
    )


def test_replicates_are_found_despite_rounding(emulator):
    x = pd.DataFrame({"height": [0.3, 1.0, 0.1 + 0.2], "wind": 2.0})
    assert Problem.locate(emulator._core, pc.FieldData(x=x, y=Y[:3])).points.n_sites == 2


def test_the_users_data_are_neither_changed_nor_shared():
    t, y = T.copy(), Y.to_numpy().copy()
    runs = pc.Ensemble(t=t, y=y)
    pc.GPEmulator.fit(runs, nugget=1e-6, lengthscales=[5, 40])
    assert t.equals(T) and (y == Y.to_numpy()).all()
    t.iloc[0], y[0], runs.y[1] = 99, 99, 99
    assert runs.t.equals(T) and (runs.y == Y.to_numpy()).all()


def test_saved_row_labels_need_not_be_the_frames_own():
    table = through_csv(T.assign(out=Y.time)[5:])
    assert len(pc.Ensemble(t=table.drop(columns="out"), y=table["out"])) == 19


def test_queries_are_paired_by_their_row_labels(emulator):
    with pytest.raises(ValueError, match="row labels"):
        emulator.predict(t=T.sort_values("mass"), x=X)


@pytest.mark.parametrize("levels", [["none", "thin"], [1.0, 20240101.0]])
def test_every_category_can_be_asked_for(levels):
    x = pd.DataFrame({"coating": pd.Categorical(np.resize(levels, 24))})
    runs = pc.Ensemble(t=T, x=x, y=T.Drag + np.resize([0, 5], 24))
    emulator = pc.GPEmulator.fit(runs)
    means = [emulator.predict(t=T[:1], x={"coating": [level]})["mean"].item() for level in levels]
    np.testing.assert_allclose(means, T.Drag[0] + np.array([0, 5]), atol=0.1)


def test_failed_runs_are_counted_in_one_warning():
    y = Y.copy()
    y.iloc[2, 0], y.iloc[5], y.iloc[7, 1] = np.inf, np.nan, np.nan
    with pytest.warns(UserWarning, match="3 of 24 runs failed") as caught:
        runs = pc.Ensemble(t=T, y=y)
    assert len(caught) == 1 and caught[0].filename == __file__
    np.testing.assert_array_equal(runs.t, T.drop([2, 5, 7]))
    np.testing.assert_array_equal(runs.y, Y.drop([2, 5, 7]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:20]}, "`t` has 24 rows but `y` has 20"),
        ({"y": Y.to_numpy().T}, "transposed"),
        ({"t": T.to_numpy().T}, "transposed"),
        ({"t": T.mask(T == 3)}, "NaN or inf in column 'mass'"),
        ({"t": T.map(lambda v: str(v).replace(".", ","))}, "'Drag'.*decimal comma"),
        ({"t": T.astype(object).mask(T == 3, "3 kg")}, "'mass'.*'3 kg'"),
        ({"x": X.astype(object).mask(X == 10, "1O")}, "'wind'.*'1O'.*category"),
        ({"t": T.set_axis(["a", "a "], axis=1)}, "duplicate name 'a'"),
        ({"t": T.set_axis(["a", "a.1"], axis=1)}, "duplicate name"),
        ({"t": T.set_axis(["a", "Unnamed: 1"], axis=1) + 0.5}, "values but no name"),
        ({"t": T.set_axis(["a", "Unnamed: 1"], axis=1)}, "values but no name"),
        ({"t": T.sort_values("mass")}, "row labels of `t` and `y` disagree"),
        ({"t": through_csv(T.sort_values("mass")), "y": through_csv(Y)}, "row labels"),
        ({"t": T.assign(day=pd.Timestamp("2020"))}, "'day'.*seconds"),
        ({"x": T}, "both `t` and `x`"),
        ({"bounds": {"drags": (0, 1)}}, "unknown name 'drags'.*'Drag', 'mass'"),
        ({"bounds": {"mass": (2, 1)}}, "lower first"),
        ({"bounds": {"mass": (100, 200)}}, "Check the units"),
        ({"t": T.to_numpy(), "bounds": {"a": (0, 3)}}, "2 unnamed columns"),
        ({"index": [1, 2]}, "`index` has 2 entries"),
        ({"index": [1, 2, 1]}, "duplicate entry 1"),
        ({"y": Y * np.nan}, "Every run"),
    ],
)
def test_bad_runs(change, message):
    with pytest.raises(ValueError, match=message):
        pc.Ensemble(**{"t": T, "y": Y} | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:5]}, "`x` has 4 rows but `y` has 5"),
        ({"y": Y[:4].to_numpy().T}, "transposed"),
        ({"y": Y[:4].assign(mood=1.0)}, "unknown name 'mood'"),
        ({"y": Y[:4].to_numpy()[:, :2]}, "2 outputs.*has 3"),
        ({"y": Y[:4] + np.inf}, "inf"),
        ({"y": Y[:4] * np.nan}, "no measurements"),
        ({"y": Y.time[:4].to_numpy()}, "1-D"),
        ({"x": X[:4][["wind"]]}, "missing 'height'"),
        ({"x": X[:4].assign(sun=1.0)}, "unknown name 'sun'"),
        ({"x": X[:4].assign(wind=[1, np.nan, 2, 3])}, "NaN or inf in column 'wind'"),
        ({"x": None}, "no `x`"),
        ({"noise_sd": 0.0}, "positive"),
        ({"weights": [1, 2]}, "does not fit"),
        ({"x": X[:3], "y": Y[:3], "noise_sd": [1, 2, 3]}, r"unclear.*\(3, 1\)"),
        ({"noise_cov": np.ones((3, 3))}, "not positive definite"),
        ({"noise_cov": np.eye(3) + np.eye(3, k=1) / 2}, "not symmetric"),
        ({"noise_cov": np.eye(4)}, r"must be \(3, 3\)"),
        ({"noise_cov": np.eye(3), "noise_sd": 1}, "one or the other"),
    ],
)
def test_bad_field_data(emulator, change, message):
    with pytest.raises(ValueError, match=message):
        misfit(emulator, **{"x": X[:4], "y": Y[:4]} | change)


def test_a_field_grid_outside_the_simulators(on_grid):
    with pytest.raises(ValueError, match=r"3\.5.*outside the simulator's grid \(\[0, 3\]\)"):
        misfit(on_grid, x=X[:1], y=[1.0, 2.0], index=[1, 3.5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X[:4] * [1000, 1]}, "outside the design: 'height'"),
        ({"y": Y[:4] * [1000, 1, 1]}, "'time' lie far outside.*units"),
        ({"y": Y[:4] * [0.001, 1, 1]}, "'time' lie far outside.*units"),
    ],
)
def test_likely_unit_mistakes_get_a_warning(emulator, change, message):
    problem = Problem.locate(emulator._core, pc.FieldData(**{"x": X[:4], "y": Y[:4]} | change))
    with pytest.warns(UserWarning, match=message):
        warn_of_mistakes(problem, has_trend=False, has_tails=False)
