"""Models are in double precision. What is in single precision is cast, or refused as such."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import pmcalib as pc

X = np.linspace(0.1, 1, 6)
FIELD = pc.FieldData(x=X, y=2 * X + 0.05 * np.sin(40 * X), noise_sd=0.05)
BOUNDS = {"a": (0, 4)}
RUNS = pc.Ensemble(x=np.tile(X, 2), t=np.linspace(0, 4, 12), y=np.arange(12.0), bounds=BOUNDS)


def never_run(x, theta):
    raise AssertionError("The error must come before any work.")


SIMULATOR = pc.Simulator(never_run, bounds=BOUNDS)
ENTRIES = {
    "calibration_model": lambda: pc.calibration_model(SIMULATOR, FIELD),
    "sgasp_model": lambda: pc.sgasp_model(SIMULATOR, FIELD),
    "multi_source_model": lambda: pc.multi_source_model({"one": (SIMULATOR, FIELD)}),
    "flagp_model": lambda: pc.flagp_model(RUNS, FIELD),
    "svdgp_model": lambda: pc.svdgp_model(RUNS, FIELD),
    "oss_model": lambda: pc.oss_model(RUNS, FIELD),
    "closure_test": lambda: pc.closure_test(RUNS, FIELD),
    "sequential_design": lambda: pc.sequential_design(SIMULATOR, FIELD, max_runs=20),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_single_precision_floatx_is_named_at_once(entry):
    with (
        pytensor.config.change_flags(floatX="float32"),
        pytest.raises(ValueError, match="`floatX` is 'float32'"),
    ):
        ENTRIES[entry]()


LINE = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds=BOUNDS, symbolic=True)


@pytest.mark.parametrize("name", ["a", "theta", "noise_scale"])
def test_a_single_precision_variable_serves_as_a_prior(name):
    with pm.Model() as model:
        prior = pm.Normal("given", 1.95, 0.01, dtype="float32")
        pc.calibration_model(LINE, FIELD, priors={name: prior})
    theta = pc.fit_map(model).posterior["theta"].item()
    weight = 0 if name == "noise_scale" else 0.05**2 / 0.01**2
    y = FIELD.to_frame()["y"].to_numpy()
    assert theta == pytest.approx((X @ y + 1.95 * weight) / (X @ X + weight), abs=1e-3)


@pytest.mark.parametrize("name", ["a", "theta", "noise_scale"])
def test_a_single_precision_dist_is_refused_as_such(name):
    with pytest.raises(TypeError, match="of float32"):
        pc.calibration_model(LINE, FIELD, priors={name: pm.Normal.dist(2, 0.1, dtype="float32")})
