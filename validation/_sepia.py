"""The 98-run ball drop on which SEPIA was run."""

import json
from pathlib import Path

import numpy as np
import pymc as pm

import pmcalib as pc
from pmcalib.datasets.flagp import fall_time

DATA = json.loads(Path(__file__).with_name("sepia_ball_drop.json").read_text())
#: The options that give the published emulator, which is SEPIA's.
PLAIN = {"transform": None, "warp": None, "align": None}
DISTANCE = np.arange(1.0, 26)
RUNS = pc.Ensemble(
    x={"R": DATA["runs"]["R"]},
    t={"C": DATA["runs"]["C"]},
    y=fall_time(DISTANCE, *DATA["runs"].values()),
    index=DISTANCE,
    bounds={"C": (0.05, 0.15)},
)
FIELD = pc.FieldData(
    x={"R": DATA["field"]["R"]}, y=DATA["field"]["y"], index=DATA["field"]["distance"]
)
TEST = {"x": {"R": DATA["test"]["R"]}, "t": {"C": DATA["test"]["C"]}}
TEST_Y = fall_time(DISTANCE, *DATA["test"].values())


def sepia_priors(runs, basis):
    """SEPIA's priors for a discrepancy, in our terms."""
    # It scales the outputs by one sd, and the longest vector to length 1.
    unit = np.sqrt(runs.y.var(axis=0, ddof=1).mean())
    unit *= np.sqrt(np.sum(basis**2) / len(basis) / np.sum(basis**2, axis=0).max())
    # Beta(1, 0.1) up to 0.999, beyond which SEPIA leaves little mass.
    rho = 1 - pm.Uniform.dist(0.001**0.1, 1) ** 10
    width = np.ptp(runs.x.to_numpy(), axis=0)
    return {
        "discrepancy_sd": unit * pm.Gamma.dist(1, 0.001) ** -0.5,
        "discrepancy_lengthscale": width / 2 * (-pm.math.log(rho)) ** -0.5,
    }


def build(hyperparameters, with_discrepancy, **options):
    """Our model under SEPIA's priors for the discrepancy, and SEPIA's results for its own."""
    basis = np.column_stack([np.ones(25), DISTANCE / 25])
    priors = sepia_priors(RUNS, basis) if with_discrepancy else None
    model = pc.svdgp_model(
        RUNS,
        FIELD,
        hyperparameters=hyperparameters,
        discrepancy=pc.BasisDiscrepancy(basis) if with_discrepancy else None,
        n_basis=2,
        progressbar=False,
        **PLAIN | {"priors": priors} | options,
    )
    return model, DATA["sepia"]["discrepancy" if with_discrepancy else "no_discrepancy"]


def compare(idata, sepia):
    """Theta's mean less SEPIA's, and its sd, both in units of SEPIA's sd."""
    theta = idata.posterior["theta"]
    return float(theta.mean() - sepia["mean"]) / sepia["sd"], float(theta.std()) / sepia["sd"]
