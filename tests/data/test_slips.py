"""What a newcomer gets wrong, and what must not depend on how the files were written."""

import io
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmcalib as pc
from tests.support import log_likelihood, posterior_at

GRID = np.linspace(0, 30, 11)
POWER = "power [W]"
DESIGN = pc.latin_hypercube(30, {POWER: (1, 5), "rate": (0.02, 0.2)}, random_seed=1)
X, T = DESIGN[[POWER]], DESIGN[["rate"]]
Y = pd.DataFrame(300 + 10 * X.to_numpy() * np.exp(-T.to_numpy() * GRID), columns=GRID)
TIMES = np.array([2.0, 7, 15, 20])
MEASURED = 300 + np.outer([20, 30], np.exp(-0.1 * TIMES))
# With nothing left to fit, absurd data cannot lead a search for the mode to warn of anything else.
NO_SEARCH = {"rate": 0.1}


def field(y=MEASURED, index=TIMES):
    return pc.FieldData(x={POWER: [2, 3]}, y=y, index=index, noise_sd=0.1)


@pytest.fixture(scope="module")
def emulator():
    y = pd.read_csv(io.StringIO(Y.to_csv(index=False)))
    return pc.GPEmulator.fit(pc.Ensemble(x=X, t=T, y=y), n_basis=4)


@pytest.fixture(scope="module")
def prediction(emulator):
    model = pc.calibration_model(emulator, field())
    return pc.predict(posterior_at(model, 50, theta=[0.1]), model=model, random_seed=0)


def test_a_header_of_numbers_gives_results_on_a_numeric_grid(emulator, prediction):
    for result in (emulator.predict(t=[0.1], x=[2]), prediction, pc.cross_validate(emulator)):
        np.testing.assert_array_equal(result["index"], GRID)
    at_six = prediction["reality"].sel(index=6.0).mean(["chain", "draw"])
    np.testing.assert_allclose(at_six, 300 + np.array([20, 30]) * np.exp(-0.6), atol=0.2)


def test_labels_with_leading_zeros_stay_text():
    runs = pc.Ensemble(x=X, t=T, y=Y.iloc[:, :2].set_axis(["1", "01"], axis=1))
    found = pc.GPEmulator.fit(runs).predict(t=[0.1], x=[2])
    assert found["index"].values.tolist() == ["1", "01"]
    measured = pc.FieldData(y=pd.DataFrame({"1": [3.0], "01": [4.0]}))
    assert measured.to_frame()["output"].tolist() == ["1", "01"]


def test_a_saved_prediction_is_plotted_with_its_data(prediction, tmp_path):
    prediction.reset_coords().to_netcdf(tmp_path / "prediction.nc")
    axes = pc.plot_prediction(xr.load_dataset(tmp_path / "prediction.nc"), field(), residuals=True)
    for ax, expected in zip(axes, [MEASURED, 0 * MEASURED], strict=True):
        dots = [line.get_ydata() for line in ax.lines if line.get_marker() == "o"]
        np.testing.assert_allclose(np.array(dots, dtype=float), expected, atol=0.3)
    with pytest.raises(ValueError, match="`residuals` needs `field`"):
        pc.plot_prediction(prediction, residuals=True)
    plt.close("all")


@pytest.mark.parametrize("code", [-999, 0, 9999])
def test_codes_for_missing_values_get_a_warning(emulator, code):
    y = MEASURED.copy()
    y[1, 2] = code
    with pytest.warns(UserWarning, match=f"1 value far from the runs.* {code} in row 1"):
        pc.calibration_model(emulator, field(y), priors=NO_SEARCH)


def test_zeros_are_noticed_when_the_data_lie_at_one_side_of_the_runs():
    runs = pc.Ensemble(x=X, t=T, y=300 + 4 * (Y - 300))
    y = 300 + (MEASURED - 300) / 2
    y[1, 2] = 0
    with pytest.warns(UserWarning, match="1 value far from the runs"):
        pc.flagp_model(
            runs, pc.FieldData(x={POWER: [1, 1]}, y=y, index=TIMES, noise_sd=1), priors=NO_SEARCH
        )


def test_heavy_noise_is_not_taken_for_such_codes(emulator):
    y = 315 + np.random.default_rng(0).normal(0, 15, (40, len(TIMES)))
    noisy = pc.FieldData(x={POWER: [2.0] * 40}, y=y, index=TIMES)
    assert "noise_sd" in pc.calibration_model(emulator, noisy).named_vars


def test_nor_is_a_measurement_with_next_to_no_weight(emulator):
    y, weights = MEASURED.copy(), np.ones(MEASURED.shape)
    y[1, 2], weights[1, 2] = 0, 1e-6
    data = pc.FieldData(x={POWER: [2, 3]}, y=y, index=TIMES, weights=weights)
    assert "noise_sd" in pc.calibration_model(emulator, data).named_vars


def test_an_index_in_too_large_a_unit_gets_a_warning(emulator):
    with pytest.warns(UserWarning, match="`index` spans only 0.002 to 0.02"):
        pc.calibration_model(emulator, field(index=TIMES / 1000), priors=NO_SEARCH)


def test_misspelt_options_and_unfitted_emulators_are_told_the_mend(emulator):
    runs = pc.Ensemble(x=X, t=T, y=Y)
    for source in (runs, emulator):
        with pytest.raises(TypeError, match="Did you mean `priors=`"):
            pc.flagp_model(source, field(), prior={})
    with pytest.raises(TypeError, match=r"LocalGPEmulator\.fit\(runs\)"):
        pc.LocalGPEmulator(runs)


@pytest.mark.parametrize("columns", [["power", "speed"], ["Speed ", "power"]])
def test_a_simulator_with_named_controls_gets_them_in_its_own_order(columns):
    def simulate(x, theta):
        return theta[0] * x[:, 0] / x[:, 1]

    simulator = pc.Simulator(simulate, bounds={"a": (0, 10)}, controls=["power", "speed"])
    power, speed = np.array([5.0, 3, 4, 2]), np.array([1.0, 2, 2, 3])
    x = pd.DataFrame({"power": power, "speed": speed, "Speed ": speed})[columns]
    y = 2 * power / speed
    model = pc.calibration_model(simulator, pc.FieldData(x=x, y=y, noise_sd=1))
    assert log_likelihood(model, theta=[2]) == pytest.approx(-2 * np.log(2 * np.pi))
    found = pc.predict(posterior_at(model, theta=[2]), model=model, x={"speed": [4], "power": [1]})
    assert found["reality"].item() == 0.5
    unnamed = pc.calibration_model(simulator, pc.FieldData(x=np.c_[power, speed], y=y, noise_sd=1))
    found = pc.predict(posterior_at(unnamed, theta=[2]), model=unnamed, x={"speed": 4, "power": 1})
    assert found["reality"].item() == 0.5
    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_allclose(pc.run_design(simulator, x.assign(a=2.0), executor=pool).y, y)
    with pytest.raises(ValueError, match="missing 'power'"):
        pc.calibration_model(simulator, pc.FieldData(x={"speed": speed}, y=y))
    with pytest.raises(ValueError, match="has 1 column"):
        pc.calibration_model(simulator, pc.FieldData(x=speed, y=y))


@pytest.mark.parametrize(
    ("controls", "x", "simulate"),
    [
        (["x1", "x0"], {"x0": [1.0, 2], "x1": [3.0, 4]}, lambda x, t: t[0] * x[:, 0]),
        (
            ["speed", "metal"],
            {"Metal": ["a", "b"], "Speed": [3, 4]},
            lambda x, t: t[0] * x["speed"],
        ),
    ],
)
def test_controls_keep_the_simulators_order_and_spelling(controls, x, simulate):
    simulator = pc.Simulator(simulate, bounds={"a": (0, 10)}, controls=controls)
    model = pc.calibration_model(simulator, pc.FieldData(x=x, y=[6, 8], noise_sd=1))
    assert log_likelihood(model, theta=[2]) == pytest.approx(-np.log(2 * np.pi))
    with ThreadPoolExecutor(1) as pool:
        assert pc.run_design(simulator, x | {"a": [2, 2]}, executor=pool).y.tolist() == [6, 8]


def test_field_data_show_how_they_were_read():
    y = pd.DataFrame({"peak": [71.0, np.nan, 69.5], "delay": [0.31, np.nan, np.nan]})
    data = pc.FieldData(x={"metal": ["tin", "tin", "lead"]}, y=y, noise_sd=2)
    assert data.to_frame().to_dict("list") == {
        "experiment": [0, 0, 2],
        "metal": ["tin", "tin", "lead"],
        "output": ["peak", "delay", "peak"],
        "y": [71.0, 0.31, 69.5],
        "noise_sd": [2.0] * 3,
    }
    assert list(pc.FieldData(x={"x": [1], "y": [2]}, y=[3]).to_frame())[1:] == ["x", "y_", "y"]
    assert field().to_frame()["index"].tolist() == [*TIMES, *TIMES]


def test_a_row_of_totals_gets_a_warning():
    table = pd.concat([X, T, Y], axis=1)
    table.loc[30] = table.sum().round(3)
    with pytest.warns(UserWarning, match="sum of the others"):
        pc.Ensemble(x=table[[POWER]], t=table[["rate"]], y=table[list(Y)])


@pytest.mark.parametrize("mark", [";", "\t"])
def test_a_file_with_another_separator_is_told_so(mark):
    with pytest.raises(ValueError, match="Read it with `sep="):
        pc.FieldData(y=pd.read_csv(io.StringIO(Y.to_csv(sep=mark, index=False))))


def test_further_runs_match_names_whatever_their_case_or_width():
    y = pd.DataFrame({"start": Y[0.0], "end": Y[30.0]})
    emulator = pc.GPEmulator.fit(pc.Ensemble(x=X[:20], t=T[:20], y=y[:20]))
    x, t = X[20:].set_axis(["POWER \uff3bW\uff3d"], axis=1), T[20:]
    untidy = pc.Ensemble(x=x, t=t, y=y[20:].rename(columns=str.upper).iloc[:, ::-1])
    np.testing.assert_array_equal(pc.cross_validate(emulator, untidy)["true"], y[20:])


def test_the_labelled_controls_of_one_curve_keep_their_names():
    x = xr.DataArray([2.0, 7.0], coords={"control": ["load", "drag"]})
    frame = pc.FieldData(x=x, y=[[1.0, 2, 3]], index=[0, 1, 2]).to_frame()
    assert (frame["load"][0], frame["drag"][0]) == (2, 7)
