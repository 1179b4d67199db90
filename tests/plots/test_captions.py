"""Users' names and units reach the axes, however they came and whatever the data went through."""

from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmcalib as pc
from tests.support import PLAIN, posterior_at

T, GRID = np.linspace(1, 2, 12), np.linspace(0, 1, 5)
Y = np.exp(-np.outer(T, GRID))
BOUNDS = {"k": (1, 2)}
TIME = xr.DataArray(GRID, dims="time", name="time", attrs={"units": "s"})
SPEED = xr.DataArray(Y, {"time": TIME}, ("run", "time"), "_v $a_$", {"units": "m/s"})
LABELS = "time (s)", "_v $a_$ (m/s)"
LONG = pd.DataFrame({"k": np.repeat(T, 5), "depth": np.tile(GRID, 12), "heat": Y.ravel()})
SPECIES = pd.Index(list("abcde"), name="species")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def labels(axes):
    ax = np.ravel(axes)[0]
    ax.xaxis.label.get_window_extent(), ax.yaxis.label.get_window_extent()  # a bad formula fails
    return ax.get_xlabel(), ax.get_ylabel()


def predict(source, field, **options):
    model = pc.calibration_model(source, field)
    idata = posterior_at(model, 5, theta=[1.5])
    return pc.predict(idata, model=model, random_seed=0, progressbar=False, **options)


def curve(x, theta):
    return np.exp(-theta[0] * GRID)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"y": Y}, ("output number", "output")),
        ({"y": xr.DataArray(Y), "index": GRID}, ("index", "output")),
        ({"y": SPEED}, LABELS),
        ({"y": SPEED.to_dataset()}, LABELS),
        ({"y": SPEED.assign_attrs(long_name="Speed")}, ("time (s)", "Speed (m/s)")),
        ({"y": xr.DataArray(Y, dims=("run", "step"), name="v")}, ("step", "v")),
        ({"y": Y, "index": TIME}, ("time (s)", "output")),
        ({"y": {"v": Y}, "index": pd.Index(GRID, name="z")}, ("z", "v")),
        ({"y": LONG.pivot(index="k", columns="depth", values="heat")}, ("depth", "output")),
        ({"y": pd.DataFrame(Y, columns=SPECIES)}, ("species", "output")),
        ({"y": Y, "index": SPECIES}, ("species", "output")),
        ({"y": [pd.Series(y, name=f"run {y[1]}") for y in Y]}, ("output number", "output")),
        (
            {"y": [pd.Series(y, pd.Index(GRID + y[1] * 1e-9, name="z"), name="v") for y in Y]},
            ("z", "v"),
        ),
        ({"y": pd.Series(Y[:, 1], [f"r{t}" for t in T], name="v")}, ("k", "v")),
        ({"y": SPEED[:, 1], "x": xr.DataArray(T, name="load")}, ("load", LABELS[1])),
        ({"y": T, "x": xr.Dataset({"p": ("run", T, {"units": "Pa"})})}, ("p (Pa)", "output")),
    ],
)
def test_each_way_to_name_runs(given, expected):
    assert labels(pc.plot_runs(pc.Ensemble(t=T, bounds=BOUNDS, **given))) == expected


def test_long_tables():
    columns = {"t": "k", "index": "depth", "value": "heat"}
    assert labels(pc.plot_runs(pc.Ensemble.from_long(LONG, **columns))) == ("depth", "heat")
    text = LONG.assign(depth=np.tile(SPECIES, 12))
    assert labels(pc.plot_runs(pc.Ensemble.from_long(text, **columns))) == ("depth", "heat")
    both = pc.Ensemble.from_long(
        LONG.assign(cold=-Y.ravel()), **columns | {"value": ["heat", "cold"]}
    )
    assert [labels(ax) for ax in pc.plot_runs(both)] == [("depth", "heat"), ("depth", "cold")]


def test_the_field_data_name_what_the_source_does_not():
    runs, rows = pc.Ensemble(t=T, y=Y, index=GRID), LONG[LONG["k"] == T[6]]
    field = pc.FieldData.from_long(rows.drop(columns="k"), index="depth", value="heat", sd=0.1)
    assert labels(pc.plot_runs(runs, field)) == ("depth", "heat")
    prediction = predict(pc.Simulator(curve, bounds=BOUNDS, index=GRID), field)
    assert labels(pc.plot_prediction(prediction)) == ("depth", "heat")
    assert labels(pc.plot_runs(pc.Ensemble(t=T, y=SPEED), field)) == LABELS
    row = pd.DataFrame(Y[:1], ["first"], SPECIES).loc["first"]
    assert (
        labels(pc.plot_runs(pc.Ensemble(t=T, y=Y, index=SPECIES), pc.FieldData(y=row)))[1]
        == "output"
    )


@pytest.mark.parametrize("kind", ["GP", "LocalGP", "PPGaSP", "OnSite", "Nonseparable"])
def test_they_survive_extending_fitting_saving_and_predicting(kind, tmp_path):
    t = xr.Dataset({"k": ("run", T, {"units": "1/s"})})
    site = {"p": np.ones(6)} if kind == "OnSite" else None
    runs = pc.Ensemble(t=t.isel(run=slice(6)), y=SPEED[:6], x=site)
    runs = runs.extend(pc.Ensemble(t={"k": T[6:]}, y=Y[6:], index=GRID, x=site))
    options = {} if kind == "Nonseparable" else PLAIN
    getattr(pc, f"{kind}Emulator").fit(runs, progressbar=False, **options).save(tmp_path / "e.nc")
    emulator = pc.load_emulator(tmp_path / "e.nc")
    field = pc.FieldData(y=Y[6:7], x=site and {"p": [1.0]}, noise_sd=0.1)
    prediction = predict(emulator, field, index=GRID[:3])
    assert prediction["reality"].dims == ("chain", "draw", "site", "index")
    prediction.to_netcdf(tmp_path / "p.nc")
    assert labels(pc.plot_prediction(xr.load_dataset(tmp_path / "p.nc"))) == LABELS
    if kind == "GP":
        assert labels(pc.plot_basis(emulator)) == (LABELS[0], f"change in {LABELS[1]}")
        check = pc.cross_validate(emulator, runs)
        assert labels(pc.plot_validation(check))[0] == f"true {LABELS[1]}"
        assert pc.plot_main_effects(emulator, n_samples=2).get_title() == "k (1/s)"
        assert all(name in emulator._repr_html_() for name in [*LABELS, "k (1/s)"])


def test_a_simulators_index_names_its_runs():
    with ThreadPoolExecutor(1) as pool:
        runs = pc.run_design(curve, {"k": T}, bounds=BOUNDS, index=TIME, executor=pool)
    assert labels(pc.plot_runs(runs))[0] == "time (s)"


def test_captions_leave_the_fingerprint_alone():
    simulator = pc.Simulator(curve, bounds=BOUNDS, index=GRID)
    fields = (
        pc.FieldData(y=SPEED[6:7], noise_sd=0.1),
        pc.FieldData(y=Y[6:7], index=GRID, noise_sd=0.1),
    )
    named, bare = (pc.calibration_model(simulator, field) for field in fields)
    np.testing.assert_array_equal(*(m["pmcalib_fingerprint"].get_value() for m in (named, bare)))


def test_the_datasets_name_their_axes():
    assert labels(pc.plot_runs(pc.datasets.ball_drop(9).runs)) == ("distance (m)", "fall time (s)")
    cylinder = pc.datasets.imploding_cylinder(6)
    assert labels(pc.plot_runs(cylinder.runs)) == ("time (µs)", "angle (degrees)")
    data = pc.datasets.bayarri()
    model = pc.calibration_model(data.simulator, data.field, priors={"noise_sd": 1.0})
    prediction = pc.predict(posterior_at(model, 3, theta=[1.0]), model=model, random_seed=0)
    assert labels(pc.plot_prediction(prediction)) == ("time", "amount left")
