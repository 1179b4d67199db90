"""What every source and every discrepancy in `pairs.py` must do, against brute force."""

import pickle
from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pmcalib as pc
from pmcalib.analysis.posterior import Posterior
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.model.calibration import Calibration
from pmcalib.model.noise.bound import BoundNoise
from pmcalib.model.noise.options import NoiseOptions
from tests.contracts.pairs import (
    DISCREPANCIES,
    EMULATORS,
    SITES,
    SOURCES,
    TIMES,
    data,
    free_model,
    simulate,
    source,
)
from tests.support import about_the_mode, log_likelihood, posterior_at

PAIRS = [(name, "none") for name in SOURCES]
PAIRS += [("Simulator", name) for name in DISCREPANCIES if name != "none"]
each_part = pytest.mark.parametrize(("name", "discrepancy"), PAIRS)
each_emulator = pytest.mark.parametrize("name", EMULATORS)
each_shape = pytest.mark.parametrize("curve", [False, True], ids=["scalar", "curve"])


class Dense(NamedTuple):
    """A model at one point, with the mean and covariance of reality at each measurement."""

    free: dict
    y: np.ndarray
    cell: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    total: np.ndarray


@cache
def dense(name, discrepancy, curve):
    model = free_model(name, discrepancy, curve)
    objective = about_the_mode(model)
    natural = objective.evaluator([objective.model[rv.name] for rv in model.free_RVs])(
        objective.centre + 0.3
    )
    free = {rv.name: value for rv, value in zip(model.free_RVs, natural, strict=True)}
    posterior = Posterior.read(posterior_at(model, **free), model)
    [values], calibration = posterior, posterior.calibration
    cell, count = calibration.problem.noise.cell, len(calibration.problem.points)
    mean, covariance = np.zeros(count), np.zeros((count, count))
    for layout in calibration.likelihood.layouts:
        moments = layout.moments(values)
        mean, loadings = mean + layout.mean(moments), iter(moments.loadings)
        for term, entries in zip(layout.terms, moments.covariances, strict=True):
            loading = term.loading.toarray()
            if term.n_moving:
                loading = loading * np.ravel(next(loadings)) @ term.inner.toarray()
            blocks = np.resize(entries, (term.n_blocks, term.size, term.size))
            if term.n_blocks:
                covariance += loading @ linalg.block_diag(*blocks) @ loading.T
        if layout.white is not None:
            scale = 1 if moments.white_scale is None else np.ravel(moments.white_scale)
            covariance += np.diag((layout.white.toarray() * scale).sum(axis=1))
    covariance = covariance[np.ix_(cell, cell)]
    total = covariance + values["noise_sd"] ** 2 * np.eye(len(cell))
    return Dense(free, calibration.y, cell, mean[cell], covariance, total)


@each_shape
@each_part
def test_the_density_is_a_dense_gaussian_and_survives_pickling(name, discrepancy, curve):
    model, d = free_model(name, discrepancy, curve), dense(name, discrepancy, curve)
    wanted = stats.multivariate_normal(d.mean, d.total).logpdf(d.y)
    for own in (model, pickle.loads(cloudpickle.dumps(model))):
        assert log_likelihood(own, **d.free) == pytest.approx(wanted, rel=1e-7)


@each_shape
@each_part
def test_the_gradient_matches_differences(name, discrepancy, curve):
    model = free_model(name, discrepancy, curve)
    objective = about_the_mode(model)
    assert objective.has_gradient != model["y"].owner.op.calibration.problem.source.jumps
    point, rng = objective.centre + 0.3, np.random.default_rng(0)
    for at in objective.slices.values() if objective.has_gradient else ():
        step = np.zeros(len(point))
        step[at] = 0.003 * rng.choice([-1, 1], at.stop - at.start)
        difference = (objective.cost(point + step) - objective.cost(point - step)) / 2
        assert objective(point)[1] @ step == pytest.approx(difference, rel=0.01, abs=1e-6)


@each_shape
@each_part
def test_loo_matches_leaving_each_measurement_out(name, discrepancy, curve):
    model, d = free_model(name, discrepancy, curve), dense(name, discrepancy, curve)
    idata = pc.compute_log_likelihood(posterior_at(model, **d.free), model=model, progressbar=False)
    for i, found in enumerate(idata["log_likelihood"]["y"].to_numpy().ravel()):
        rest = np.arange(len(d.y)) != i
        gain = np.linalg.solve(d.total[np.ix_(rest, rest)], d.total[rest, i])
        mean = d.mean[i] + gain @ (d.y - d.mean)[rest]
        sd = np.sqrt(d.total[i, i] - gain @ d.total[rest, i])
        assert found == pytest.approx(stats.norm.logpdf(d.y[i], mean, sd), abs=1e-6)


@each_shape
@each_part
def test_predict_draws_from_the_conditional(name, discrepancy, curve):
    model, d = free_model(name, discrepancy, curve), dense(name, discrepancy, curve)
    # A new site beside a measured one takes the path for new sites, and must hardly differ.
    x = SITES if name == "OnSiteEmulator" else np.append(SITES, SITES[1] + 1e-5)
    options = {"model": model, "x": x, "draws": 300, "random_seed": 0, "progressbar": False}
    reality = pc.predict(posterior_at(model, **d.free), **options).reality[0].to_numpy()
    drawn, gain = reality.reshape(300, -1)[:, d.cell], np.linalg.solve(d.total, d.covariance).T
    sd = np.sqrt(np.maximum(np.diag(d.covariance - gain @ d.covariance), 0))
    assert np.all(abs(drawn.mean(axis=0) - d.mean - gain @ (d.y - d.mean)) < 0.25 * sd + 2e-4)
    np.testing.assert_allclose(drawn.std(axis=0), sd, rtol=0.2, atol=2e-4)
    if name == "Simulator":
        np.testing.assert_allclose(reality[:, -1], reality[:, 1], atol=1e-3)


@each_shape
@each_emulator
def test_emulate_is_predict_with_a_gradient(name, curve):
    emulator, theta, x = source(name, curve), pt.vector(shape=(1,)), SITES[[2, 0, 2]]
    tensors = pc.emulate(emulator, theta, x=x)
    slopes = [pytensor.grad(tensor.sum(), theta) for tensor in tensors]
    run = Interpreter([theta], [*tensors, *slopes])
    for rate in (0.62, 1.83):
        mean, sd, by_mean, by_sd = run(np.array([rate]))
        below, at, above = (emulator.predict(t=[rate + h], x=x) for h in (-1e-3, 0, 1e-3))
        np.testing.assert_allclose(mean, at["mean"], atol=1e-7, strict=True)
        np.testing.assert_allclose(sd, at["sd"], rtol=1e-3, atol=1e-7, strict=True)
        difference = (above - below).sum() / 2e-3
        assert by_mean[0] == pytest.approx(float(difference["mean"]), rel=0.01)
        assert by_sd[0] == pytest.approx(float(difference["sd"]), rel=0.05, abs=1e-4)


@each_shape
@each_emulator
def test_an_emulator_pickles_and_saves_or_refuses_by_name(name, curve, tmp_path):
    emulator, path = source(name, curve), tmp_path / "emulator.nc"
    copies = [pickle.loads(pickle.dumps(emulator))]
    try:
        emulator.save(path)
    except TypeError as error:
        assert f"`{type(emulator).__name__}` cannot be saved" in str(error) and not path.exists()
    else:
        copies.append(pc.load_emulator(path))
    for copy in copies:
        assert type(copy) is type(emulator)
        assert copy.predict(t=[1.1], x=SITES).identical(emulator.predict(t=[1.1], x=SITES))


@each_shape
@each_part
def test_diagnose_splits_the_width_as_a_dense_gaussian_does(name, discrepancy, curve):
    model, own = free_model(name, discrepancy, curve), dense(name, discrepancy, curve)
    table = pc.diagnose(posterior_at(model, **own.free), model=model).table
    rate, x = own.free["theta"], data(curve)[1].to_frame()["x0"].to_numpy()[:: 5 if curve else 1]
    slope = (simulate(x, rate + 1e-5, curve) - simulate(x, rate - 1e-5, curve)).ravel() / 2e-5
    whole, noise = (
        1 / (slope @ np.linalg.solve(covariance, slope) + table["prior_sd"].item() ** -2)
        for covariance in (own.total, own.total - own.covariance)
    )
    assert table["sd"].item() == pytest.approx(np.sqrt(whole), rel=0.02)
    assert table["noise"].item() == pytest.approx(noise / whole, rel=0.02)
    assert table["discrepancy" if discrepancy == "none" else "emulator"].item() == 0


@each_part
@pytest.mark.parametrize("autocorrelated", [False, True])
def test_each_part_takes_every_kind_of_noise(name, discrepancy, autocorrelated):
    own, model = dense(name, discrepancy, True), free_model(name, discrepancy, True)
    posterior = Posterior.read(posterior_at(model, **own.free), model)
    [values], [member] = posterior, posterior.calibration.members
    # Swapping the noise of the model that is already built spares a search for the mode.
    options = NoiseOptions(True, False, autocorrelated, 4.0)
    if member.problem.source.jumps:
        with pytest.raises(ValueError, match="needs gradients"):
            BoundNoise(options, member.problem)
        return
    noise = BoundNoise(options, member.problem)
    nothing = SimpleNamespace(values={}, names={}, fixed={})
    calibration = Calibration.build([replace(member, noise=noise)], None, None, (), nothing)
    logs, share = np.sin(np.arange(len(own.y))), 0.7 * autocorrelated
    values |= {"noise_correlation": share, "noise_lengthscale": 0.8, "noise_log_weight": logs}

    sd, times = values["noise_sd"] * own.mean, np.resize(TIMES, len(own.y))
    serial = np.exp(-np.abs(times[:, None] - times) / 0.8) * np.kron(np.eye(8), np.ones((5, 5)))
    total = own.covariance + np.outer(sd, sd) * (
        share * serial + np.diag((1 - share) / np.exp(logs))
    )
    likelihood = calibration.likelihood
    found = likelihood.log_density(calibration.vectors(values), likelihood.pack(own.y))
    assert found == pytest.approx(
        stats.multivariate_normal(own.mean, total).logpdf(own.y), rel=1e-6
    )
