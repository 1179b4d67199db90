"""Posteriors from grid integration, for the examples of RobustCalibration.

Each row of the file holds a mean and then the quantiles at `PROBS`. For reality, at `x`, it holds
the mean and the outer two.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import arviz as az
import numpy as np
from scipy import optimize, special

import pmcalib as pc

PROBS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
EXPECTED = json.loads((Path(__file__).parents[1] / "fixtures" / "gasp_reference.json").read_text())


@dataclass
class Case:
    build: Callable
    expected: dict
    along: str = "x"

    @property
    def where(self):
        return {self.along: self.expected["x"], "progressbar": False}


def bayarri(discrepancy):
    data = pc.datasets.bayarri()
    return pc.sgasp_model(data.simulator, data.field, discrepancy=discrepancy, trend="constant")


def with_exact_reality(expected):
    """For Bayarri with no discrepancy, where the file's quantiles of reality are off by 0.003.

    Given theta, the trend is Student-t, so one dimension is left to integrate.
    """
    x, y = pc.datasets.bayarri().field.to_frame()[["time", "y"]].to_numpy().T
    theta = np.linspace(0, 50, 5001)
    n = len(y)
    residuals = y - 5 * np.exp(-np.outer(theta, x))
    sd = residuals.std(axis=1) / np.sqrt(n - 1)
    weights = sd ** (1 - n) / np.sum(sd ** (1 - n))
    rows = []
    for at in expected["x"]:
        centre = 5 * np.exp(-theta * at) + residuals.mean(axis=1)

        def excess(q, prob, centre=centre):
            return weights @ special.stdtr(n - 1, (q - centre) / sd) - prob

        ends = [optimize.brentq(excess, 0, 10, (prob,), xtol=1e-6) for prob in PROBS[[0, -1]]]
        rows.append([weights @ centre, *ends])
    return expected | {"reality": rows}


def box_coutie(as_curve):
    data = pc.datasets.box_coutie(as_curve=as_curve)
    return pc.sgasp_model(data.runs or data.simulator, data.field, progressbar=False)


CASES = {
    "Bayarri, no discrepancy": Case(
        lambda: bayarri(None), with_exact_reality(EXPECTED["bayarri none"])
    ),
    "Bayarri, GaSP": Case(lambda: bayarri(pc.GaSP()), EXPECTED["bayarri GaSP"]),
    "Bayarri, S-GaSP": Case(lambda: bayarri(pc.SGaSP()), EXPECTED["bayarri S-GaSP"]),
    "Box-Coutie, solver": Case(lambda: box_coutie(False), EXPECTED["box_coutie"]),
    "Box-Coutie, emulator": Case(lambda: box_coutie(True), EXPECTED["box_coutie"], "index"),
}


def errors(draws, row, probs=PROBS):
    """Of the mean, and of the share of draws below each quantile, in standard errors."""
    found = [(draws.mean() - row[0]) / (draws.std() / az.ess(draws, method="mean") ** 0.5)]
    for prob, quantile in zip(probs, row[1:], strict=True):
        ess = az.ess(draws, method="quantile", prob=prob)
        found.append((np.mean(draws < quantile) - prob) / (prob * (1 - prob) / ess) ** 0.5)
    return np.abs(found)


def largest_error(case, idata, prediction):
    """Over theta, the hyperparameters and reality."""
    posterior = idata.posterior
    expected = case.expected
    shape = posterior["noise_sd"].shape
    noise = posterior["noise_sd"].values
    pairs = [*zip(np.moveaxis(posterior["theta"].values, -1, 0), expected["theta"], strict=True)]
    pairs.append((noise**2, expected["noise_variance"]))
    if "log_rate" in expected:
        name = "discrepancy_lengthscale" if case.along == "x" else "discrepancy_index_lengthscale"
        pairs.append((-np.log(posterior[name].values.reshape(shape)), expected["log_rate"]))
        pairs.append(
            (2 * np.log(noise / posterior["discrepancy_sd"].values), expected["log_nugget"])
        )
    found = [errors(*pair).max() for pair in pairs]
    reality = np.moveaxis(prediction["reality"].values.reshape(*shape, -1), -1, 0)
    for draws, row in zip(reality, expected["reality"], strict=True):
        found.append(errors(draws, row, PROBS[[0, -1]]).max())
    return max(found)
