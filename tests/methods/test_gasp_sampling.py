"""Plain `pm.sample` on the examples of RobustCalibration."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmcalib as pc
from tests.discrepancies.gasp_reference import CASES, largest_error


@pytest.mark.parametrize("name", [name for name in CASES if name != "Box-Coutie, emulator"])
def test_posterior_and_prediction_match_quadrature(name):
    case = CASES[name]
    model = case.build()
    # The long tail of the GaSP posterior needs all four chains. The solver is slow.
    size = {"draws": 400, "chains": 2} if "solver" in name else {"draws": 2000, "chains": 4}
    idata = pm.sample(model=model, random_seed=1, quiet=True, **size)
    assert (
        largest_error(case, idata, pc.predict(idata, model=model, random_seed=1, **case.where)) < 4
    )
    if "Bayarri" in name:
        assert az.rhat(idata)["theta"].max() <= 1.01
        # Rounding steers a chain, so on another machine one draw in thousands may diverge.
        assert idata.sample_stats["diverging"].sum() <= 2


def test_real_drops_give_a_value_for_each_measurement(shared):
    drops = pd.read_csv(shared("data/ball/field.csv"))
    field = pc.FieldData(x=drops[["height_m"]], y=drops["time_s"])
    simulator = pc.Simulator(
        lambda x, t: pt.sqrt(2 * x / t[0]), bounds={"g": (6, 15)}, symbolic=True
    )
    scores = []
    for discrepancy in (None, pc.GaSP(), pc.SGaSP()):
        model = pc.sgasp_model(simulator, field, discrepancy=discrepancy)
        values = pc.compute_log_likelihood(
            pc.fit_map(model, restarts=2), model=model
        ).log_likelihood
        assert values["y"].shape == (1, 1, 63)
        scores.append(values["y"].sum().item())
    assert min(scores[1:]) > scores[0] + 5


def test_lorenz_solver_and_its_missing_term():
    from scipy.integrate import solve_ivp

    right, wrong = pc.datasets.lorenz96(1), pc.datasets.lorenz96(2)
    start, later = (np.column_stack([np.full(40, time), np.arange(1, 41)]) for time in (0, 0.5))

    def rates(time, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    exact = solve_ivp(rates, (0, 0.5), right.reality(start), rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(right.reality(later), exact, atol=5e-3)
    excess = wrong.reality(later) - right.reality(later)
    np.testing.assert_allclose(excess, np.sin(np.arange(1, 41) * np.pi / 20), atol=1e-12)
    found = pc.fit_map(pc.sgasp_model(right.simulator, right.field, discrepancy=None), restarts=3)
    assert found.posterior["theta"].item() == pytest.approx(8, abs=0.3)
