"""A simulator that returns named variables, against sums written out by hand."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pmcalib as pc
from pmcalib.backend.compiled.interpreter import Interpreter
from tests.support import posterior_at

BOUNDS = {"a": (0.5, 2), "b": (0.1, 1)}
AT, FEW, X = np.array([3.0, 0, 1, 2]), np.array([2.0, 0.5]), np.array([[2.0], [1.0]])
THETA = np.array([1.2, 0.4])


def curves(x, theta, flow_at=AT):
    return {"heat": theta[0] * x * AT, "flow": x + theta[1] ** 2 * flow_at}


def slopes(x, theta, flow_at=AT):
    heat, flow = x * AT, 0 * x + 2 * theta[1] * flow_at
    return {"flow": np.stack([0 * flow, flow], -1), "heat": np.stack([heat, 0 * heat], -1)}


def density_and_gradient(simulator, field):
    model = pc.calibration_model(simulator, field)
    [theta], y = model.free_RVs, model["y"]
    density = pm.logp(y, model.rvs_to_values[y])
    return model, Interpreter([theta], [density, pytensor.grad(density, theta)])(THETA)


@pytest.mark.parametrize(
    ("way", "flow_at"),
    [("differences", AT + 1), ("jacobian", AT), ("jacobian", FEW), ("symbolic", AT)],
)
def test_density_gradient_and_prediction(way, flow_at):
    index = AT if flow_at is AT else {"flow": flow_at, "heat": AT}
    simulator = pc.Simulator(
        lambda x, theta: curves(x, theta, flow_at),
        bounds=BOUNDS,
        index=index,
        symbolic=way == "symbolic",
        jacobian=(lambda x, theta: slopes(x, theta, flow_at)) if way == "jacobian" else None,
    )
    y, mean = curves(X, [1.1, 0.45], flow_at), curves(X, THETA, flow_at)
    field = pc.FieldData(x=X, y=dict(reversed(y.items())), index=index, noise_sd=0.5)
    model, (density, gradient) = density_and_gradient(simulator, field)
    assert density == pytest.approx(sum(stats.norm(mean[n], 0.5).logpdf(y[n]).sum() for n in y))
    pulls = [np.tensordot((y[n] - mean[n]) / 0.25, slopes(X, THETA, flow_at)[n]) for n in y]
    np.testing.assert_allclose(gradient, sum(pulls), rtol=1e-5)
    if flow_at is AT:
        posterior = posterior_at(model, theta=THETA)
        found = pc.predict(posterior, model=model, x=[[5.0]], progressbar=False)["simulator"]
        np.testing.assert_allclose(found.sel(output="flow", index=AT).squeeze(), 5 + 0.16 * AT)


@pytest.mark.parametrize(
    "wrap", [pd.DataFrame, pa.table, lambda d: xr.Dataset({n: ("time", v) for n, v in d.items()})]
)
def test_one_site_may_return_curves_as_columns(wrap):
    simulator = pc.Simulator(lambda x, t: wrap(curves(1.0, t)), bounds=BOUNDS, index=AT)
    field = pc.FieldData(y={"flow": [1.1, 1.2, 1.4]}, index=[0.5, 1, 2.5], noise_sd=0.5)
    wanted = stats.norm(1 + 0.16 * np.array([0.5, 1, 2.5]), 0.5).logpdf([1.1, 1.2, 1.4]).sum()
    assert density_and_gradient(simulator, field)[1][0] == pytest.approx(wanted)
    design = pc.latin_hypercube(3, BOUNDS, random_seed=0)
    with ThreadPoolExecutor(1) as pool:
        runs = pc.run_design(simulator, design, executor=pool, progressbar=False)
    np.testing.assert_allclose(runs.y[:, :, 0], np.outer(design["a"], runs.index))


def test_named_numbers_are_labelled_outputs():
    simulator = pc.Simulator(
        lambda x, t: {"top": t[0] * x[:, 0], "lag": t[1] + x[:, 0]}, bounds=BOUNDS
    )
    field = pc.FieldData(x=X, y={"lag": [2.3, 1.5]}, noise_sd=0.5)
    wanted = stats.norm([2.4, 1.4], 0.5).logpdf([2.3, 1.5]).sum()
    assert density_and_gradient(simulator, field)[1][0] == pytest.approx(wanted)
    total = pc.sobol_indices(simulator, x=[[1.0]], random_seed=0)["total_by_output"]
    np.testing.assert_allclose(total.sel(index="lag").squeeze(), [0, 1], atol=0.05)
    with pytest.raises(ValueError, match="returned the variables 'top', 'lag', but the field"):
        pc.calibration_model(simulator, pc.FieldData(x=X, y=[1.0, 2.0]))


def test_a_polars_row_is_matched_to_the_labels_by_name():
    design = pc.latin_hypercube(3, BOUNDS, random_seed=0)
    simulator = pc.Simulator(
        lambda x, t: pl.DataFrame({"a": t[:1], "b": t[1:]}), bounds=BOUNDS, index=["b", "a"]
    )
    with ThreadPoolExecutor(1) as pool:
        runs = pc.run_design(simulator, design, executor=pool, progressbar=False)
    np.testing.assert_array_equal(runs.y, design[["b", "a"]])


def test_a_parameter_may_vary_between_experiments():
    simulator = pc.Simulator(curves, bounds=BOUNDS, index=AT)
    y = curves(X, [np.array([[0.9], [1.5]]), 0.4])
    field = pc.FieldData(x=X, y=y, index=AT, noise_sd=0.01)
    model = pc.calibration_model(simulator, field, priors={"a": pc.Varying()})
    best = pc.fit_map(model, restarts=1).posterior
    np.testing.assert_allclose(best["a_units"].squeeze(), [0.9, 1.5], atol=0.01)


def test_run_design_keeps_the_names_in_processes_and_checkpoints(tmp_path):
    at = AT

    def run(x, theta):
        named = {"heat": theta[0] * x * at, "flow": x + theta[1] ** 2 * at[:2]}
        return named if x[0, 0] < 4 else {"heat": named["heat"]}

    design = pc.latin_hypercube(4, BOUNDS, random_seed=0).assign(x=[1.0, 2, 3, 4])
    options = {"bounds": BOUNDS, "index": {"heat": AT, "flow": AT[:2]}, "progressbar": False}
    for function in (run, lambda x, theta: 1 / 0):
        with pytest.warns(UserWarning, match="1 of 4 runs failed.*other variables"):
            runs = pc.run_design(function, design, checkpoint=tmp_path / "runs", **options)
        assert list(runs.index["output"]) == ["heat"] * 4 + ["flow"] * 2
        wanted = run(np.array([[2.0]]), design.loc[1, ["a", "b"]].to_numpy())
        np.testing.assert_array_equal(runs.y[1], np.hstack(list(wanted.values()))[0])


@pytest.mark.parametrize(
    ("function", "index", "message"),
    [
        (lambda x, t: curves(x, t, FEW), AT, "2 values of 'flow'.*dict by variable"),
        (lambda x, t: {n: v.T for n, v in curves(x, t).items()}, AT, "'heat'.*transposed"),
        (lambda x, t: x * AT, {"heat": AT, "flow": FEW}, "Return a dict with those names"),
        (lambda x, t: curves(x, t) | ({"more": x * AT} if t[0] > 1.5 else {}), AT, "every time"),
    ],
)
def test_wrong_shapes_are_named(function, index, message):
    field = pc.FieldData(x=X, y=curves(X, THETA), index=AT)
    with pytest.raises(ValueError, match=message):
        pc.calibration_model(pc.Simulator(function, bounds=BOUNDS, index=index), field)
