"""The kriging Op and its gradient, against dense algebra."""

import subprocess
import sys

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pmcalib.emulators.kriging.gp import KrigingGP
from pmcalib.emulators.kriging.op import NO_MEANS, Pairs, krige, pack_gps
from pmcalib.emulators.kriging.short_variance import excess_variance, shorten
from pmcalib.emulators.maps.placement import Placement
from pmcalib.emulators.ppgasp.algebra import Whitener
from pmcalib.gp.conditioning import condition
from pmcalib.gp.process import Process
from tests.gp.test_kernels import CODES, plain_correlation
from tests.support import interpret

RNG = np.random.default_rng(0)
RUNS = RNG.random((70, 3))
OUTPUTS = np.sin(3 * RUNS @ RNG.normal(size=(3, 4)))
PROCESSES = [Process(code, 1.9, RNG.uniform(0.5, 2, 3), 1e-3, 1.7) for code in CODES]
WAYS = ["shared", "mixed", "by site"]


def placed(way, n_sites):
    """A placement, a placed theta, and the function from such a theta to the sites' queries."""
    rng = np.random.default_rng(1)
    sites = rng.random((n_sites, 1))
    if way == "mixed":
        shifts = rng.random((n_sites, 3)) / 2
        return Placement(sites[:, :0], shifts, np.ravel), rng.random(3) / 2, lambda t: t + shifts
    n_thetas = n_sites if way == "by site" else 1

    def queries(theta):
        return np.hstack([sites, np.broadcast_to(theta.reshape(-1, 2), (n_sites, 2))])

    return Placement(sites, np.zeros((n_thetas, 2)), np.ravel), rng.random(2 * n_thetas), queries


def correlations(process, queries):
    """Among the runs, from the queries to the runs, and among the queries."""
    both = np.vstack([RUNS, queries])
    k = plain_correlation(process.code, process.rates, both, both)
    k += process.nugget * np.eye(len(both))
    return k[:70, :70], k[70:, :70], k[70:, 70:]


def assert_gradient(buffer, theta):
    rng = np.random.default_rng(2)
    weights = [rng.normal(size=len(output)) for output in krige(theta, buffer)]

    def cost(at):
        return sum((w * output).sum() for w, output in zip(weights, krige(at, buffer), strict=True))

    variable = pt.dvector()
    [gradient] = interpret([variable], [pytensor.grad(cost(variable), variable)])(theta)
    steps = 1e-6 * np.eye(len(theta))
    expected = [(cost(theta + step) - cost(theta - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("n_sites", [1, 2, 5])
@pytest.mark.parametrize("rank", [70, 37, 0])
def test_gps_with_a_known_mean(way, n_sites, rank):
    placement, theta, queries = placed(way, n_sites)
    gps = [
        KrigingGP.with_known_mean(condition(process, RUNS, y).cut(rank))
        for process, y in zip(PROCESSES, OUTPUTS.T, strict=True)
    ]
    buffer = pack_gps(gps, placement, Pairs.one_output(n_sites))
    means, covariances, variances = (output.reshape(4, -1) for output in krige(theta, buffer))
    for j, process in enumerate(PROCESSES):
        runs, cross, prior = correlations(process, queries(theta))
        expected = cross @ np.linalg.solve(runs, OUTPUTS[:, j])
        np.testing.assert_allclose(means[j], expected, atol=1e-8)
        few = cross[:, :rank]
        expected = 1.7 * (prior - few @ np.linalg.solve(runs[:rank, :rank], few.T))
        np.testing.assert_allclose(covariances[j], expected.ravel(), atol=1e-8)
        np.testing.assert_allclose(variances[j], np.diag(expected), atol=1e-8)
    assert_gradient(buffer, theta)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("n_sites", [2, 5])
def test_ordinary_kriging_of_several_outputs(way, n_sites):
    placement, theta, queries = placed(way, n_sites)
    process = PROCESSES[2]
    gp = Whitener(process, RUNS).kriging_gp(OUTPUTS)
    # The first site has no mean, and the second output is never read.
    pairs = Pairs(np.array([1, 1, n_sites - 1]), np.array([3, 0, 2]))
    runs, cross, prior = correlations(process, queries(theta))
    ones = np.ones((70, 1))
    system = np.block([[runs, ones], [ones.T, np.zeros((1, 1))]])
    known = np.hstack([cross, np.ones((n_sites, 1))])
    weights = np.linalg.solve(system, known.T).T
    constant = np.linalg.solve(system, np.eye(71)[70])[:70] @ OUTPUTS
    mean = (weights[:, :70] @ OUTPUTS - constant)[pairs]
    covariance = prior - weights @ known.T
    left, right = gp.explained(queries(theta))
    np.testing.assert_allclose(left @ right.T, weights @ known.T, atol=1e-8)

    for wanted, with_covariance in (pairs, True), (pairs, False), (NO_MEANS, True):
        buffer = pack_gps([gp], placement, wanted, covariance=with_covariance)
        outputs = krige(theta, buffer)
        np.testing.assert_allclose(outputs[0], mean[: len(wanted.site)], atol=1e-8)
        expected = covariance.ravel() if with_covariance else []
        np.testing.assert_allclose(outputs[1], expected, atol=1e-8)
        assert_gradient(buffer, theta)


def test_a_short_variance_is_a_little_too_large_and_the_mean_is_unchanged():
    runs = np.random.default_rng(3).random((300, 3))
    full = condition(Process(CODES[2], 1.9, np.ones(3), 1e-6), runs, np.sin(3 * runs.sum(axis=1)))
    targets = 0.4 + 0.2 * np.random.default_rng(4).random((60, 3))
    short = shorten(full, targets, 1e-6, 0.05)
    assert len(short.inverse) < 240
    np.testing.assert_allclose(short.predict(targets)[0], full.predict(targets)[0], atol=1e-8)
    excess = excess_variance(short, full, targets, 1e-6)
    assert excess.min() > -1e-6
    assert excess.mean() <= 0.05


def test_the_emulators_do_not_import_pymc():
    code = (
        "import sys, pmcalib as pc;"
        "pc.GPEmulator, pc.LocalGPEmulator, pc.PPGaSPEmulator, pc.OnSiteEmulator;"
        "assert 'pymc' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
