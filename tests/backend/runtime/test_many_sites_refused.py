"""What stays cubic in the sites refuses 60,000 of them before any search, and names the mend."""

import numpy as np
import pytest
from pymc.gp import cov

import pmcalib as pc
from tests.support import PLAIN, forbid_search, set_memory

X = np.linspace(0, 1, 60_000)
LINE = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"a": (0, 2)})
UNITS = {"priors": {"a": pc.Varying()}}


@pytest.fixture(scope="module")
def given():
    x, t = np.linspace(0, 1, 12), np.random.default_rng(0).uniform(0, 2, 12)
    return pc.Ensemble(x=x, t={"a": t}, y=x * t, bounds={"a": (0, 2)}), pc.FieldData(x=X, y=X)


@pytest.fixture(autouse=True)
def no_search(monkeypatch):
    set_memory(monkeypatch, 6.4e10)
    forbid_search(monkeypatch)


@pytest.mark.parametrize(
    "discrepancy, options, words",
    [
        (pc.BasisDiscrepancy("constant"), {}, "`BasisDiscrepancy` at 60000.*`GaSP`"),
        (pc.CovarianceDiscrepancy(cov.ExpQuad(1, 1.0)), {}, "`CovarianceDiscrepancy`.*`GaSP`"),
        (pc.GaSP(), UNITS, r"ties together 60000 units.*Varying\(by="),
    ],
)
def test_discrepancies(given, discrepancy, options, words):
    with pytest.raises(MemoryError, match=words):
        pc.calibration_model(LINE, given[1], discrepancy=discrepancy, **options)


def test_the_joint_model(given):
    with pytest.raises(MemoryError, match=r"60000 sites.*hyperparameters='fixed'"):
        pc.svdgp_model(*given, **PLAIN)


def test_an_emulator_with_a_theta_for_each_site(given):
    with pytest.raises(MemoryError, match=r"own `Varying` parameter.*`Simulator`"):
        pc.flagp_model(*given, **UNITS, **PLAIN)
