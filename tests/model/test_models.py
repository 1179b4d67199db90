"""Building models and using their results, without sampling."""

import itertools
import subprocess
import sys
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmcalib as pc
from tests.gp.test_kernels import plain_correlation
from tests.support import PLAIN, log_likelihood, posterior_at

GRID = np.linspace(0, 2, 14)
BASIS = np.column_stack([np.ones(14), GRID])
THETA = np.array([0.6, 1.4])
BOUNDS = {"rate": (0, 1), "size": (1, 2)}


def simulate(x, t, grid=GRID):
    t, x = np.atleast_2d(t), np.reshape(x, (-1, 1))
    return t[:, 1:] * np.exp(-t[:, :1] * grid) + np.sin(4 * x * grid)


def make_runs(unit=1.0, offset=0.0):
    u = stats.qmc.LatinHypercube(3, rng=0).random(50)
    t = u[:, 1:] + [0, 1]
    bounds = {name: np.multiply(pair, unit) + offset for name, pair in BOUNDS.items()}
    y = simulate(u[:, 0], t) * unit + offset
    return pc.Ensemble(
        x=u[:, 0] * unit + offset, t=t * unit + offset, y=y, index=GRID, bounds=bounds
    )


def make_field(unit=1.0, offset=0.0, **options):
    x = np.array([0.2, 0.5, 0.5, 0.8])
    y = simulate(x, THETA) + np.random.default_rng(1).normal(0, 0.03, (4, 14))
    return pc.FieldData(x=x * unit + offset, y=y * unit + offset, index=GRID, **options)


@pytest.fixture(scope="module")
def emulator():
    return pc.GPEmulator.fit(make_runs(), n_basis=4, **PLAIN)


@pytest.fixture(scope="module")
def model(emulator):
    return pc.calibration_model(emulator, make_field())


def dense_simulator(emulator, x, grid):
    """The emulator's mean and covariance at pairs (x, grid), from the textbook formulas."""
    basis = emulator._core.basis

    def at(columns):
        return np.column_stack([np.interp(grid, GRID, column) for column in columns.T])

    unit = (x - make_runs().x.min().item()) / np.ptp(make_runs().x.to_numpy())
    points = np.column_stack([unit, np.tile(THETA - [0, 1], (len(x), 1))])
    same = x[:, None] == x
    mean, leftover = at(basis.mean[:, None])[:, 0], at(basis.leftover)
    covariance = same * (leftover @ leftover.T + (grid[:, None] == grid) * at(basis.white[:, None]))
    for p, vector, w in zip(
        emulator._core.processes, at(basis.vectors).T, emulator._core.weights.T, strict=True
    ):
        runs = plain_correlation(
            p.code, p.rates, emulator._core.points, emulator._core.points
        ) + p.nugget * np.eye(50)
        cross = plain_correlation(p.code, p.rates, points, emulator._core.points)
        own = plain_correlation(p.code, p.rates, points, points) + p.nugget * same
        mean = mean + vector * (cross @ np.linalg.solve(runs, w))
        covariance += (
            np.outer(vector, vector) * p.variance * (own - cross @ np.linalg.solve(runs, cross.T))
        )
    return mean, covariance


def dense_discrepancy(x, grid):
    basis = np.column_stack([np.ones(len(grid)), grid]) / np.sqrt(np.sum(BASIS**2) / 14)
    return 0.2**2 * basis @ basis.T * np.exp(-(((x[:, None] - x) / 0.4) ** 2))


NOISES = ["estimated", "weights", "noise_sd", "noise_cov"]


@pytest.mark.parametrize(("noise", "biased"), list(itertools.product(NOISES, [False, True])))
def test_the_model_is_the_dense_gaussian(emulator, noise, biased):
    """With ragged grids, a missing point, replicates and a trend."""
    rng = np.random.default_rng(2)
    sites = np.array([0.3, 0.7, 0.3])
    grids = [np.linspace(0.05, 1.9, 25), np.array([1.5, 0.0, 0.4]), np.linspace(0.05, 1.9, 25)[::3]]
    curves = [
        simulate(s, THETA, g)[0] + rng.normal(0, 0.05, len(g))
        for s, g in zip(sites, grids, strict=True)
    ]
    curves[0][3] = np.nan
    sd = [rng.uniform(0.03, 0.08, len(g)) for g in grids]
    blocks = [
        np.outer(s, s) * 0.5 ** np.abs(np.subtract.outer(*[np.arange(len(s))] * 2)) for s in sd
    ]
    options = {"weights": [0.05**2 / s**2 for s in sd], "noise_sd": sd, "noise_cov": blocks}
    field = pc.FieldData(
        x=sites, y=curves, index=grids, **({noise: options[noise]} if noise in options else {})
    )
    model = pc.calibration_model(
        emulator,
        field,
        discrepancy=pc.BasisDiscrepancy(BASIS) if biased else None,
        trend=lambda x: np.column_stack([x[:, 0] ** 0, x[:, 0] ** 2]),
        priors={"trend_coefficients": pm.Normal.dist(0, 1)},
    )
    values = {"theta": THETA, "noise_sd": 0.05, "trend_coefficients": [0.01, -0.02]}
    values |= {"discrepancy_sd": 0.2, "discrepancy_lengthscale": [0.4]}
    values = {rv.name: np.reshape(values[rv.name], rv.type.shape) for rv in model.free_RVs}
    assert ("noise_sd" in values) == (noise in NOISES[:2])

    y, experiment = np.concatenate(curves), np.repeat(range(3), [len(g) for g in grids])
    x, grid, kept = sites[experiment], np.concatenate(grids), ~np.isnan(y)
    mean, covariance = dense_simulator(emulator, x, grid)
    mean += 0.01 - 0.02 * x**2
    covariance += biased * dense_discrepancy(x, grid)
    for e, block in enumerate(blocks):
        own = {"estimated": 0.05**2 * np.eye(len(block)), "noise_cov": block}.get(
            noise, np.diag(np.diag(block))
        )
        covariance[np.ix_(experiment == e, experiment == e)] += own

    def dense(rows):
        return stats.multivariate_normal(mean[rows], covariance[np.ix_(rows, rows)]).logpdf(y[rows])

    # The dense formula itself loses a few digits to the small nugget.
    assert log_likelihood(model, **values) == pytest.approx(dense(kept), rel=1e-7)
    idata = posterior_at(model, **values)
    pc.compute_log_likelihood(idata, model=model)
    expected = [dense(kept) - dense(kept & (np.arange(len(y)) != i)) for i in np.flatnonzero(kept)]
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], expected, atol=1e-6)
    pc.compute_log_likelihood(idata, model=model, by="experiment")
    expected = [dense(kept) - dense(kept & (experiment != e)) for e in range(3)]
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], expected, atol=1e-5)


def test_predictions_are_the_dense_conditional(emulator):
    field = make_field(noise_sd=0.03)
    priors = {"discrepancy_sd": 0.2, "discrepancy_lengthscale": 0.4}
    model = pc.calibration_model(
        emulator, field, discrepancy=pc.BasisDiscrepancy(BASIS), priors=priors
    )
    idata = posterior_at(model, draws=4000, theta=THETA)
    before = idata.copy(deep=True)
    out = pc.predict(idata, model=model, x=[0.5, 0.95, 0.5], index=[1.3, 0.0], random_seed=0)
    assert idata.identical(before)
    assert dict(out.sizes) == {"chain": 1, "draw": 4000, "site": 3, "index": 2}
    np.testing.assert_allclose(out.reality, out.simulator + out.trend + out.discrepancy)
    np.testing.assert_array_equal(out.reality[:, :, 0], out.reality[:, :, 2])
    assert (out.observation - out.reality).std() == pytest.approx(0.03, rel=0.03)

    x = np.concatenate([np.repeat([0.2, 0.5, 0.5, 0.8], 14), [0.5, 0.5, 0.95, 0.95]])
    grid = np.concatenate([np.tile(GRID, 4), [1.3, 0.0] * 2])
    mean, simulator = dense_simulator(emulator, x, grid)
    discrepancy = dense_discrepancy(x, grid)
    total = (simulator + discrepancy)[:56, :56] + 0.03**2 * np.eye(56)
    parts = {
        "simulator": (mean, simulator),
        "discrepancy": (0 * mean, discrepancy),
        "reality": (mean, simulator + discrepancy),
    }
    for name, (prior_mean, prior) in parts.items():
        gain = np.linalg.solve(total, prior[:56, 56:]).T
        sd = np.sqrt(np.diag(prior[56:, 56:] - gain @ prior[:56, 56:]))
        draws = out[name].to_numpy()[0, :, :2].reshape(4000, 4)
        error = draws.mean(axis=0) - prior_mean[56:] - gain @ (field._core.y - mean[:56])
        assert (np.abs(error) < 4 * sd / np.sqrt(4000)).all()
        np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.05)


def test_the_same_seed_gives_the_same_prediction(model):
    best = pc.fit_map(model, restarts=2)
    a, b, c = (pc.predict(best, model=model, draws=5, random_seed=seed) for seed in (1, 1, 2))
    assert a.identical(b) and not a.identical(c)
    assert dict(a.sizes) == {"chain": 1, "draw": 5, "site": 3, "index": 14}


def test_fit_map_finds_the_mode_of_the_natural_density(model):
    best = pc.fit_map(model, restarts=4, random_seed=0)
    assert best.optima.sizes["optimum"] == 1 and best.optima["n_starts"].item() == 4
    theta, sd = best.posterior["theta"].data[0, 0], best.posterior["noise_sd"].item()
    np.testing.assert_allclose(theta, THETA, atol=0.05)
    for step in np.vstack([np.eye(2), -np.eye(2)]) * 1e-4:
        assert log_likelihood(model, theta=theta + step, noise_sd=sd) < log_likelihood(
            model, theta=theta, noise_sd=sd
        )


@pytest.mark.parametrize(("unit", "offset"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_units_and_offsets_change_nothing(unit, offset):
    def calibrate(unit, offset):
        options = {"discrepancy": pc.BasisDiscrepancy(BASIS), "trend": "linear", "n_basis": 4}
        model = pc.flagp_model(make_runs(unit, offset), make_field(unit, offset), **options)
        return [rv.owner.op.start for rv in model.free_RVs[:2]]

    (theta, noise), (scaled_theta, scaled_noise) = calibrate(1, 0), calibrate(unit, offset)
    np.testing.assert_allclose((scaled_theta - offset) / unit, theta, atol=3e-3)
    assert scaled_noise / unit == pytest.approx(noise, rel=0.02)


class PriorObject:
    """Like pymc-extras' `Prior`."""

    def create_variable(self, name):
        return pm.Beta(name, 6, 4)


def test_every_kind_of_prior(emulator):
    def build(priors):
        return pc.calibration_model(emulator, make_field(), priors=priors)

    def theta(model):
        return pc.fit_map(model, restarts=1).posterior["theta"].sel(chain=0, draw=0)

    tight = pm.Normal.dist(1.3, 1e-4)
    assert theta(build({" Size": tight})).sel(parameter="size") == pytest.approx(1.3, abs=1e-3)
    fixed = build({"size": 1.4, "noise_sd": 0.03, "rate": PriorObject()})
    np.testing.assert_allclose(theta(fixed), THETA, atol=0.02)
    assert len(fixed.free_RVs) == 1
    joint = build({"theta": pm.MvNormal.dist([0.5, 1.5], 1e-10 * np.eye(2))})
    np.testing.assert_allclose(theta(joint), [0.5, 1.5], atol=1e-3)
    np.testing.assert_array_equal(theta(build({"theta": {"size": 1.5, "rate": 0.25}})), [0.25, 1.5])
    assert tight.name is None
    with pytest.raises(ValueError, match=r"dims=\['parameter'\]"):
        build({"theta": PriorObject()})


def test_calibrations_share_a_users_model(emulator):
    with pm.Model() as outer:
        rate = pm.Uniform("rate", 0, 1)
        for name in ("first", "second"):
            priors = {
                "rate": rate,
                "size": pm.TruncatedNormal.dist(1 + rate, 0.5, lower=1, upper=2),
            }
            assert pc.calibration_model(emulator, make_field(), priors=priors, name=name) is outer
        with pytest.raises(ValueError, match="its own `name=`"):
            pc.calibration_model(emulator, make_field(), name="first")
        before = set(outer.named_vars)
        with pytest.raises(ValueError, match="unknown name"):
            pc.calibration_model(emulator, make_field(), name="third", priors={"speed": 1})
        assert set(outer.named_vars) == before
    best = pc.fit_map(outer, restarts=2)
    for name in ("first", "second"):
        assert best.posterior[f"{name}::theta"].sel(parameter="rate") == best.posterior["rate"]
    pc.compute_log_likelihood(best, model=outer)
    assert set(best.log_likelihood) == {"first::y", "second::y"}
    with pytest.raises(ValueError, match="Say which"):
        pc.predict(best, model=outer)
    assert pc.predict(best, model=outer, name="second").sizes["site"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"drag": 1}}, "unknown name 'drag'.*'rate', 'size', 'noise_sd'"),
        ({"priors": {"rate": "normal"}}, "Give a distribution"),
        ({"priors": {"rate": pm.Poisson.dist(1)}}, "discrete"),
        ({"priors": {"theta": pm.Normal.dist(shape=3)}}, r"shape \(2,\)"),
        ({"priors": {"theta": THETA, "rate": 0.5}}, "either the whole vector"),
        ({"priors": {"noise_sd": 0}}, "must be positive"),
        ({"trend": "cubic"}, "'linear'"),
        ({"trend": lambda x: np.ones(2)}, "2 rows for 3 sites"),
        ({"discrepancy": "gp"}, "BasisDiscrepancy"),
        ({"discrepancy": pc.BasisDiscrepancy(BASIS.T)}, "14 outputs"),
    ],
)
def test_mistakes_are_reported_before_the_emulator_is_fitted(options, message, monkeypatch):
    monkeypatch.setattr(pc.LocalGPEmulator, "fit", lambda runs: pytest.fail("it was fitted"))
    with pytest.raises((ValueError, TypeError), match=message):
        pc.flagp_model(make_runs(), make_field(), **options)


@pytest.mark.parametrize("prior", [pm.Normal.dist(0.5, 0.5), 1.3, pm.Flat.dist()])
def test_a_prior_outside_the_design_gets_a_warning(emulator, prior):
    with pytest.warns(UserWarning, match="outside the design.*rate") as caught:
        pc.calibration_model(emulator, make_field(), priors={"rate": prior})
    assert len(caught) == 1


def test_a_saved_posterior_works_and_one_from_another_model_is_refused(emulator, model, tmp_path):
    pc.fit_map(model, restarts=1).to_netcdf(tmp_path / "posterior.nc")
    idata = xr.load_datatree(tmp_path / "posterior.nc")
    rebuilt = pc.calibration_model(pc.GPEmulator.fit(make_runs(), n_basis=4, **PLAIN), make_field())
    a, b = (pc.predict(idata, model=m, random_seed=0) for m in (model, rebuilt))
    assert a.identical(b)
    runs = make_runs()
    shifted = pc.Ensemble(x=runs.x, t=runs.t, y=runs.y * 1.1, index=GRID, bounds=BOUNDS)
    others = {
        "field data": pc.calibration_model(emulator, make_field(offset=0.01)),
        "noise": pc.calibration_model(emulator, make_field(weights=[1, 2, 3, 4])),
        "fixed values": pc.calibration_model(emulator, make_field(), priors={"noise_sd": 0.1}),
        "fixed": pc.calibration_model(emulator, make_field(), priors={"size": 1.4}),
        "trend": pc.calibration_model(emulator, make_field(), trend="constant"),
        "emulator": pc.calibration_model(pc.GPEmulator.fit(shifted, n_basis=4), make_field()),
    }
    for cause, other in others.items():
        with pytest.raises(ValueError, match=f"different model.*{cause}"):
            pc.predict(idata, model=other)


def test_a_trend_that_the_sites_do_not_determine_gets_a_warning(emulator):
    field = pc.FieldData(x=[0.2], y=simulate(0.2, THETA), index=GRID, noise_sd=0.03)
    model = pc.calibration_model(emulator, field, trend="linear")
    best = pc.fit_map(model, restarts=1)
    pc.predict(best, model=model)
    with pytest.warns(UserWarning, match="do not determine the `trend`"):
        pc.predict(best, model=model, x=[0.8])


def test_separate_modes_get_a_warning_and_are_all_reported():
    t = np.linspace(-1, 1, 30)
    runs, field = pc.Ensemble(t=t, y=t**2), pc.FieldData(y=[0.36], noise_sd=0.01)
    with pytest.warns(UserWarning, match="separate modes.*sample_smc"):
        model = pc.flagp_model(runs, field)
    np.testing.assert_allclose(
        np.sort(pc.fit_map(model).optima["theta"].data.ravel()), [-0.6, 0.6], atol=0.01
    )


def test_a_posterior_away_from_the_local_runs_gets_a_warning():
    rng = np.random.default_rng(0)
    t = rng.random((3000, 2))

    def curve(t):
        return np.column_stack(
            [t[:, 0] + 0.03 * np.sin(25 * t[:, 1]), t[:, 1] + 0.03 * np.sin(25 * t[:, 0])]
        )

    options = {"kernel": "matern52", "lengthscales": [0.2, 0.2], "nugget": 1e-8, "n_global": 500}
    field = pc.FieldData(y=curve(np.array([[0.2, 0.2]])), noise_sd=1e-3)
    model = pc.flagp_model(pc.Ensemble(t=t, y=curve(t)), field, **options)
    pc.predict(posterior_at(model, theta=[0.2, 0.2]), model=model)
    with pytest.warns(UserWarning, match="away from the runs"):
        pc.predict(posterior_at(model, theta=[0.8, 0.8]), model=model)


def test_the_discrepancy_improves_the_biased_ball_drop():
    data = pc.datasets.ball_drop(300, biased=True)
    emulator = pc.LocalGPEmulator.fit(data.runs, progressbar=False)
    radii = np.linspace(0.3, 1.7, 15)

    def error(discrepancy):
        model = pc.flagp_model(emulator, data.field, discrepancy=discrepancy)
        out = pc.predict(pc.fit_map(model), model=model, x=radii, draws=100, random_seed=0)
        return np.sqrt(np.mean((out.reality.mean(("chain", "draw")) - data.reality(radii)) ** 2))

    with warnings.catch_warnings():
        # With none, no theta fits, and the best may lie in a corner where the emulator is vague.
        warnings.filterwarnings("ignore", "The posterior lies away from the runs")
        without = error(None)
    assert error(pc.BasisDiscrepancy(np.vander(np.linspace(0, 1, 100), 2))) < without / 3


def test_importing_loads_nothing_heavy():
    code = "import sys, pmcalib; assert not {'pymc', 'numba', 'pynndescent'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
