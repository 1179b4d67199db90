"""Several output variables on one index."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmcalib as pc
from tests.support import log_likelihood

RNG = np.random.default_rng(0)
T = pd.DataFrame({"a": RNG.random(12)})
TIME = np.array([0.0, 0.5, 1.0, 2.0])
NAMES = ["u", "v", "w"]


def simulate(a, time=TIME):
    a = np.reshape(a, (-1, 1))
    return np.stack([np.sin(a + time), 1e6 * a * time, 5 + a**2 - time], axis=-1)


def by_name(y):
    return {name: y[..., k] for k, name in enumerate(NAMES)}


def labelled(y):
    return xr.DataArray(y, {"time": TIME, "kind": NAMES}, ("run", "time", "kind"))


Y = simulate(T["a"])
RUNS = pc.Ensemble(t=T, y=by_name(Y), index=TIME)


def measurements(field):
    """From (experiment, variable, time) to (value, variance)."""
    rows = field.to_frame().assign(noise_sd=lambda frame: frame.get("noise_sd", 1.0))
    return {tuple(row[:3]): (row[3], row[4] ** 2) for row in rows.itertuples(index=False)}


@pytest.fixture(scope="module")
def density():
    """The log likelihood of some field data, at one theta."""
    emulator = pc.GPEmulator.fit(RUNS, progressbar=False)

    def at_the_first_run(**field):
        field = pc.FieldData(**{"noise_sd": 1.0} | field)
        return log_likelihood(pc.calibration_model(emulator, field, priors={"a": T["a"][0]}))

    return at_the_first_run


def expected(y, sd=1.0):
    sd = np.broadcast_to(sd, y.shape)
    return {
        (i, NAMES[k], TIME[j]): (y[i, j, k], sd[i, j, k] ** 2) for i, j, k in np.ndindex(y.shape)
    }


def test_unnamed_variables_and_missing_grids_go_by_position(density):
    y = Y[[0, 0]]
    wanted = density(y=by_name(y), index=TIME)
    backwards = dict(reversed(by_name(y).items()))
    for field in ({"y": y}, {"y": y, "index": TIME}, {"y": list(y)}, {"y": backwards}):
        assert density(**field) == pytest.approx(wanted)


def test_large_arrays_stay_where_they_are(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    runs, lazy = pc.Ensemble(t=T, y=mapped), pc.Ensemble(t=T, y=da.from_array(Y, chunks=5))
    assert np.shares_memory(runs._core.outputs.matrix, mapped)
    assert isinstance(lazy._core.outputs.matrix, da.Array)
    np.testing.assert_array_equal(runs.y, Y)
    np.testing.assert_array_equal(lazy.y, Y)


def test_a_mapped_array_whose_variables_have_different_grids(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    index = {"y0": TIME, "y1": TIME + 5, "y2": TIME + 9}
    runs = pc.Ensemble(t=T, y=np.load(tmp_path / "y.npy", mmap_mode="r"), index=index)
    np.testing.assert_array_equal(runs.y[:, runs.index["output"] == "y1"], Y[:, :, 1])


def test_a_run_fails_if_any_variable_does():
    y = Y.copy()
    y[3, 1, 2] = np.nan
    with pytest.warns(UserWarning, match="1 of 12 runs failed"):
        np.testing.assert_array_equal(pc.Ensemble(t=T, y=y).y, np.delete(Y, 3, axis=0))


def test_xarray_images_are_flattened():
    coords = {"north": [0.0, 1.0], "east": [5.0, 6.0, 7.0]}
    image = xr.DataArray(RNG.random((12, 2, 3)), coords, ("run", "north", "east"))
    one = pc.Ensemble(t=T, y=image)
    two = pc.Ensemble(t=T, y=xr.Dataset({"p": image, "q": -image.transpose("east", "run", ...)}))
    assert list(one.index) == list(two.index) == ["north", "east"]
    np.testing.assert_array_equal(one.index.iloc[4], [1, 6])
    np.testing.assert_array_equal(one.y[:, 4], image.sel(north=1, east=6))
    np.testing.assert_array_equal(two.y, np.stack([one.y, -one.y], axis=-1))


def test_a_dict_of_columns_is_still_a_table():
    table = {"p": [1.0, 2.0, 3.0], "q": [4.0, 5.0, 6.0]}
    assert len(pc.FieldData(y=table)) == len(pc.FieldData(y=table, index=[0.1, 0.2])) == 3
    assert list(pc.Ensemble(t=[1, 2, 3], y=table).index) == ["p", "q"]


def test_one_experiment_and_grids_of_their_own():
    for y in (by_name(Y[0]), labelled(Y)[0], labelled(Y)[0].to_dataset("kind")):
        assert measurements(pc.FieldData(y=y, index=TIME)) == expected(Y[:1])
    field = pc.FieldData(
        y={"W ": [7.0], "u": [1.0, np.nan, 2.0]},
        index={"u": [0.1, 0.2, 0.3], "w": [1.5]},
        noise_sd={"u": [1, 1, 3], "w": 2},
    )
    assert measurements(field) == {
        (0, "W", 1.5): (7, 4),
        (0, "u", 0.1): (1, 1),
        (0, "u", 0.3): (2, 9),
    }
    ragged = pc.FieldData(
        y={"u": [[1.0], [2.0, 3.0]], "v": [[4.0], [5.0, 6.0]]},
        index=[[0.1], [0.2, 0.1]],
        noise_sd={"u": 1, "v": [2, [3, 4]]},
    )
    found = measurements(ragged)
    assert (len(found), found[1, "v", 0.1], found[0, "v", 0.1]) == (6, (6, 16), (4, 4))


SD = np.array([1.0, 2e6, 3.0])


def test_noise_cov_by_variable_equals_the_whole_matrix(density):
    along = 0.5 ** np.abs(TIME - TIME[:, None])
    y = Y[:2].copy()
    y[1, 2, 0] = np.nan
    parts = {name: sd**2 * along for name, sd in zip(NAMES, SD, strict=True)}
    given = {"y": by_name(y), "index": TIME, "noise_sd": None}
    whole = np.kron(along, np.diag(SD**2))
    assert density(**given, noise_cov=parts) == pytest.approx(density(**given, noise_cov=whole))


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ({"y": Y[:2].reshape(2, -1)}, "dict by variable"),
        ({"y": Y[:2, :, 0], "index": TIME}, "dict by variable"),
        ({"y": by_name(Y[0])}, "together with `index`"),
        ({"y": Y[:2, :, :2]}, "2 unnamed variables"),
        ({"y": {"z": Y[:2, :, 0]}, "index": TIME}, "`y` has the unknown name 'z'"),
        ({"y": {"u": Y[:2, :3, 0]}}, "3 outputs of 'u'"),
        ({"y": {"u": Y[:2, :, 0], "v": Y[:3, :, 1]}}, r"`y\['u'\]` has 2 rows"),
        ({"y": {"u": Y[:2, :, 0], "v": Y[:2, 0, 1]}}, "'v' has one dimension"),
        ({"y": Y[:2], "index": np.arange(12)}, "Flatten an image"),
        ({"y": Y[:3], "noise_sd": SD}, "unclear"),
        ({"y": by_name(Y[:2]), "noise_sd": {"u": 1}}, "missing 'v', 'w'"),
    ],
)
def test_mistakes_are_refused(density, field, message):
    with pytest.raises(ValueError, match=message):
        density(**field)


@pytest.mark.parametrize("kind", ["GPEmulator", "LocalGPEmulator"])
def test_other_emulators_take_variables(kind):
    emulator = getattr(pc, kind).fit(RUNS, progressbar=False)
    mean = emulator.predict(t=[0.4, 0.6])["mean"]
    assert mean.dims == ("point", "index", "output")
    np.testing.assert_allclose(mean.sel(output="w"), simulate([0.4, 0.6])[..., 2], atol=0.01)
    np.testing.assert_allclose(mean.sel(output="u"), simulate([0.4, 0.6])[..., 0], atol=0.01)

    truth = simulate(0.4, TIME[1:])[0]
    field = pc.FieldData(
        y={"w": truth[:, 2], "v": truth[:, 1]}, index=TIME[1:], noise_sd={"v": 1e4, "w": 0.01}
    )
    model = pc.calibration_model(emulator, field)
    best = pc.fit_map(model, restarts=2, random_seed=0)
    assert float(best.posterior["theta"].squeeze()) == pytest.approx(0.4, abs=0.005)
    reality = pc.predict(best, model=model, index=[1.0, 2.0], random_seed=0)["reality"]
    assert reality.dims == ("chain", "draw", "site", "index", "output")
    np.testing.assert_allclose(reality[0, 0, 0], truth[1:], rtol=0.02)
