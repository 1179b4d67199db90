"""Field data meet the runs in the same way however they are given.

`tests/pinned/test_inputs.py` has the table of forms and refusals.
"""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmcalib as pc
from tests.support import log_likelihood, posterior_at

rng = np.random.default_rng(0)
T = pd.DataFrame({"Drag": rng.permutation(24) / 8, "mass": rng.permutation(24) * 1.0})
X = pd.DataFrame({"height": rng.permutation(24) / 4, "wind": rng.permutation(24) * 2.0})
Y = pd.DataFrame({"time": T.Drag + X.height, "Speed": T.mass - X.wind, "spin": T.Drag * T.mass})
GRID = np.array([0.0, 1.0, 3.0])


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv()))


@pytest.fixture(scope="module")
def emulator():
    return pc.GPEmulator.fit(pc.Ensemble(t=T, x=X, y=Y), nugget=1e-6, lengthscales=[9, 90, 5, 40])


@pytest.fixture(scope="module")
def on_grid():
    runs = pc.Ensemble(t=T, x=X, y=Y.to_numpy(), index=GRID)
    return pc.GPEmulator.fit(runs, nugget=1e-6, lengthscales=[9, 90, 5, 40])


def build(source, **field):
    """A model at one theta, so that nothing rests on a search for the mode."""
    return pc.calibration_model(source, pc.FieldData(**field), priors=dict(T.iloc[0]))


def misfit(source, **field):
    return log_likelihood(build(source, **{"noise_sd": 20.0} | field))


def test_columns_are_matched_by_name_in_any_order_and_case(emulator):
    given = {"x": X[:4], "y": Y[:4], "noise_sd": 20 + Y[:4].abs()}
    untidy = {name: f.iloc[:, ::-1].rename(columns=str.swapcase) for name, f in given.items()}
    assert misfit(emulator, **untidy) == pytest.approx(misfit(emulator, **given))


def test_noise_is_matched_by_name(emulator):
    sd = pd.Series({"time": 10.0, "Speed": 20.0, "spin": 30.0})
    expected = misfit(emulator, x=X[:3], y=Y[:3], noise_sd=[sd.to_numpy()])
    covariance = pd.DataFrame(np.diag(sd**2), sd.index, sd.index).iloc[[1, 0, 2], ::-1]
    for noise in [
        {"noise_sd": sd[::-1]},
        {"noise_sd": dict(sd[::-1])},
        {"noise_sd": None, "noise_cov": covariance},
    ]:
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
    index = pd.DataFrame(grid, columns=["r", "z"])
    plane = pc.Simulator(lambda x, t: t[0] * grid @ [2, -1], bounds={"a": (0, 2)}, index=index)
    field = pc.FieldData(y=grid @ [2, -1], index=index, noise_sd=1)
    model = pc.calibration_model(plane, field, priors={"a": 1.0})
    wanted = pd.DataFrame(points[:, ::-1], columns=["Z", "r"])
    result = pc.predict(posterior_at(model), model=model, index=wanted, progressbar=False)
    np.testing.assert_allclose(result["simulator"].squeeze(), points @ [2, -1], atol=1e-10)


def test_replicates_are_found_despite_rounding(emulator):
    x = pd.DataFrame({"height": [0.3, 1.0, 0.1 + 0.2], "wind": 2.0})
    model = build(emulator, x=x, y=Y[:3], noise_sd=20)
    assert pc.predict(posterior_at(model), model=model, progressbar=False).sizes["site"] == 2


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


def test_a_failed_run_is_named_by_its_row_among_blank_lines():
    t, y = T.astype(float), Y.copy()
    t.iloc[1] = y.iloc[1] = y.iloc[5] = np.nan
    with pytest.warns(UserWarning, match=r"1 of 23 runs failed.*rows 5\."):
        pc.Ensemble(t=t, y=y)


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
    with pytest.warns(UserWarning, match=message):
        build(emulator, **{"x": X[:4], "y": Y[:4], "noise_sd": 0.01} | change)
