"""Dates, durations and time zones give what numbers give, and come back as they went in."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from matplotlib import dates

import pmcalib as pc
from tests.support import PLAIN, log_likelihood, posterior_at

HOURS = np.arange(8.0)
DESIGN = pc.latin_hypercube(20, {"k": (0.1, 0.5), "day": (0, 240)}, random_seed=1).round({"day": 0})
DAYS = np.array([48.0, 170])
# The clocks went forward that night.
BERLIN = pd.Timestamp("2024-03-31", tz="Europe/Berlin")


def after(origin, hours):
    return np.asarray(hours) if origin is None else origin + pd.to_timedelta(np.asarray(hours), "h")


def truth(k, day, at=HOURS):
    return np.exp(-np.outer(k, at)) + np.asarray(day)[:, None] / 500


def problem(origin):
    x, y = {"day": after(origin, DESIGN.day)}, truth(DESIGN.k, DESIGN.day)
    runs = pc.Ensemble(t=DESIGN[["k"]], x=x, y=y, index=after(origin, HOURS))
    at, x = HOURS[1:] - 0.5, {"day": after(origin, DAYS)}
    field = pc.FieldData(x=x, y=truth(0.3, DAYS, at), index=after(origin, at), noise_sd=0.02)
    return runs, pc.GPEmulator.fit(runs, progressbar=False, **PLAIN), field


def density(emulator, field):
    model = pc.calibration_model(emulator, field)
    return model, log_likelihood(model, **{model.free_RVs[0].name: [0.3]})


@pytest.fixture(scope="module")
def with_numbers():
    return density(*problem(None)[1:])[1]


@pytest.mark.parametrize("origin", [BERLIN, BERLIN.tz_localize(None), pd.Timedelta(0)])
def test_from_the_runs_to_a_saved_prediction_and_its_plot(origin, with_numbers, tmp_path):
    runs, emulator, field = problem(origin)
    at, days = list(after(origin, HOURS)), list(after(origin, DAYS))
    assert list(runs.index) == at and list(field.to_frame()["day"].unique()) == days
    emulator.save(tmp_path / "emulator.nc")
    model, found = density(pc.load_emulator(tmp_path / "emulator.nc"), field)
    assert found == pytest.approx(with_numbers, rel=1e-4)

    posterior = posterior_at(model, 5, **{model.free_RVs[0].name: [0.3]})
    result = pc.predict(posterior, model=model, progressbar=False)
    assert list(result["index"].to_index()) == at and list(result["day"].to_index()) == days
    assert str(getattr(result["index"].to_index(), "tz", None)) == str(getattr(origin, "tz", None))
    result.isel(site=0, index=[1, 2]).to_netcdf(tmp_path / "part.nc")
    pc.cross_validate(emulator).to_netcdf(tmp_path / "scores.nc")
    result.to_netcdf(tmp_path / "result.nc")
    for own in (result, xr.load_dataset(tmp_path / "result.nc")):
        axes = np.ravel(pc.plot_prediction(own, field=field))[-1]
        drawn = max((line.get_xdata() for line in axes.lines), key=len)
        timed = isinstance(origin, pd.Timedelta)
        np.testing.assert_allclose(drawn, HOURS if timed else dates.date2num(at), rtol=1e-12)
        assert ("Europe/Berlin" in axes.get_xlabel()) == (origin is BERLIN)
    pc.plot_runs(runs, field=field)
    pc.plot_main_effects(emulator)
    plt.close("all")


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_long_tables_keep_their_zone(kind):
    at = after(BERLIN, HOURS)
    table = pd.DataFrame({"when": at, "lag": after(pd.Timedelta(0), 0 * HOURS + 2), "y": HOURS})
    found = pc.FieldData.from_long(kind(table[::-1]), x="lag").to_frame()
    assert list(found["when"]) == list(at) and str(found["when"].dt.tz) == "Europe/Berlin"
    assert set(found["lag"]) == {pd.Timedelta(hours=2)}
    text = pc.FieldData.from_long({"time": at.astype(str), "y": HOURS}).to_frame()
    assert list(text["time"]) == list(at)


def test_zones_are_converted_and_never_guessed():
    emulator, t = problem(BERLIN)[1], {"k": [0.3]}
    day = after(BERLIN, DAYS[:1])
    home, away = (emulator.predict(x={"day": d}, t=t) for d in (day, day.tz_convert("Asia/Tokyo")))
    xr.testing.assert_equal(home, away)
    for wrong, kind in ((day.tz_localize(None), "dates without a time zone"), ([48.0], "numbers")):
        with pytest.raises(ValueError, match=f"holds {kind}, but"):
            emulator.predict(x={"day": wrong}, t=t)
    with pytest.raises(ValueError, match="only control inputs and an `index` may"):
        pc.Ensemble(t={"day": after(BERLIN, HOURS)}, y=HOURS)
