"""The plan: which shortcuts are kept, what users are told of them, and how they overrule it."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.transforms import _default_transform
from scipy import sparse, stats

import pmcalib as pc
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.runtime.facade import core
from pmcalib.emulators.source import Source
from pmcalib.likelihood.approximation import Approximation, Shortcut
from pmcalib.likelihood.layout import Layout, Moments
from tests.releases import programs
from tests.support import PLAIN, log_likelihood, posterior_at

X, SD = np.linspace(0.1, 1, 10), 0.05
Y = 2 * X + SD * np.sin(40 * X)
FIELD = pc.FieldData(x=X, y=Y, noise_sd=SD)
POSTERIOR_SD = SD / np.linalg.norm(X)


@dataclass(frozen=True, eq=False)
class Line(Source):
    """`slope * x`. Each of its shortcuts moves the posterior by a known number of sds."""

    kind = "line"
    shifts: dict
    domain = core(pc.Ensemble(x=X, t=np.linspace(0, 4, 10), y=X)).domain

    def layout(self, points, region):
        taken = [kind for kind in self.shifts if region is not None and kind in region.allowed]
        error = POSTERIOR_SD * sum(self.shifts[kind] for kind in taken)
        return Layout(
            lambda values: Moments(values["theta"] + error),
            mean_map=sparse.csr_array(points.x),
            approximations=tuple(Approximation(kind, f"It takes {kind}") for kind in taken),
        )


def approximations(model, **values):
    return pc.diagnose(posterior_at(model, **values), model=model).approximations


def test_a_harmless_shortcut_is_kept_and_a_harmful_one_is_refused():
    shifts = {Shortcut.NEARBY_RUNS: 1.0, Shortcut.SHORT_VARIANCE: 0.02}
    model = pc.calibration_model(Line(shifts), FIELD)
    [sentence] = approximations(model, theta=[2.0])
    assert sentence.startswith("It takes short_variance; near the mode, that could move a mean")
    assert float(sentence.split()[-2]) == pytest.approx(0.02, abs=0.011)
    expected = stats.norm.logpdf(Y, (2 + 0.02 * POSTERIOR_SD) * X, SD)
    assert log_likelihood(model, theta=[2.0]) == pytest.approx(expected.sum())

    diagnosis = pc.diagnose(posterior_at(model, theta=[2.0]), model=model)
    assert "approximate=False" in repr(diagnosis) and "short_variance" in diagnosis._repr_html_()
    prediction = pc.predict(posterior_at(model, theta=[2.0]), model=model, x=[[0.5]])
    assert prediction.attrs["approximations"] == "It takes short_variance."


def test_diagnose_measures_the_error_where_the_draws_are():
    model = pc.calibration_model(Line({Shortcut.POLYNOMIALS: 0.02}), FIELD)
    idata = posterior_at(model, draws=64, theta=[2.0])
    # The change in log density is linear in theta, so draws 20 times as wide have 20 times its sd.
    spread = 20 * POSTERIOR_SD * stats.zscore(np.arange(64))
    idata["posterior"]["theta"] = idata["posterior"]["theta"] + spread[:, None]
    [sentence] = pc.diagnose(idata, model=model).approximations
    assert sentence.endswith(
        "64 draws of the posterior, that could move a mean by up to about 0.4 sd."
    )


def test_shortcuts_are_judged_together():
    kinds = [Shortcut.NEARBY_RUNS, Shortcut.POLYNOMIALS, Shortcut.EMULATOR_KNOTS]
    model = pc.calibration_model(Line(dict.fromkeys(kinds, 0.06)), FIELD)
    assert 0 < len(approximations(model, theta=[2.0])) < 3


def test_approximate_false_takes_no_shortcut_even_in_predictions():
    model = pc.calibration_model(Line({Shortcut.SHORT_VARIANCE: 0.02}), FIELD, approximate=False)
    assert approximations(model, theta=[2.0]) == []
    prediction = pc.predict(posterior_at(model, theta=[2.0]), model=model, x=[[0.5]])
    assert prediction["simulator"].item() == pytest.approx(1.0, rel=1e-12)
    assert "approximations" not in prediction.attrs


def test_knots_are_listed_and_approximate_false_gives_the_dense_gaussian(monkeypatch):
    monkeypatch.setattr("pmcalib.likelihood.low_rank.group._LARGE", 1000)
    x = np.linspace(0, 1, 510)
    y = np.random.default_rng(0).normal(2 * x + 0.3 * np.sin(9 * x), SD)
    line = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"slope": (0, 4)})
    priors = {"discrepancy_sd": 0.3, "discrepancy_lengthscale": 0.3}
    options = {"discrepancy": pc.GaSP(kernel="matern32"), "priors": priors}
    quick, exact = (
        pc.calibration_model(line, pc.FieldData(x=x, y=y, noise_sd=SD), approximate=flag, **options)
        for flag in (True, False)
    )
    knots, rounding = approximations(quick, theta=[2.0])
    assert "of its 510 sites" in knots and "float32" in rounding
    assert approximations(exact, theta=[2.0]) == []
    r = np.sqrt(3) * abs(x[:, None] - x) / 0.3
    covariance = 0.3**2 * (1 + r) * np.exp(-r) + SD**2 * np.eye(len(x))
    expected = stats.multivariate_normal(2 * x, covariance).logpdf(y)
    assert log_likelihood(exact, theta=[2.0]) == pytest.approx(expected, abs=1e-3)


def varying(**options):
    priors = {"size": pc.Varying(by="load")}
    logged = pc.Simulator(
        programs.decay, bounds=programs.BOUNDS, index=programs.TIMES, log_scale=["size"]
    )
    noise = pc.Noise(nu=4)
    return pc.calibration_model(logged, programs.field(), priors=priors, noise=noise, **options)


def preset(name, **fit):
    def build(**options):
        data = programs.runs(curve=False), programs.field(curve=False)
        return getattr(pc, name)(*data, progressbar=False, random_seed=0, **PLAIN, **fit, **options)

    return build


BUILDS = {
    "calibration_model": varying,
    "flagp_model": preset("flagp_model"),
    "sgasp_model": preset("sgasp_model"),
    "svdgp_model": preset("svdgp_model"),
    "oss_model": preset("oss_model", restarts=2),
    "multi_source_model": lambda **options: pc.multi_source_model(
        {"a": (programs.simulator(), programs.field())}, discrepancy=None, **options
    ),
}


@pytest.mark.parametrize("name", BUILDS)
def test_reparametrize_false_leaves_pymcs_own_transforms_and_the_same_density(name):
    usual, plain = BUILDS[name](), BUILDS[name](reparametrize=False, approximate=False)
    for rv in plain.free_RVs:
        assert type(plain.rvs_to_transforms[rv]) is type(_default_transform(rv.owner.op, rv))
        assert plain.rvs_to_values[rv].name != usual.rvs_to_values[usual[rv.name]].name
    assert [rv.name for rv in plain.free_RVs] == [rv.name for rv in usual.free_RVs]

    start = pm.initial_point.make_initial_point_fn(model=usual, return_transformed=False)
    point = start(0)
    for variable in usual.basic_RVs:
        densities = [log_density(model, variable.name, point) for model in (usual, plain)]
        assert densities[0] == pytest.approx(densities[1], rel=1e-6, abs=1e-6)
    assert approximations(plain, **point) == []


def log_density(model, name, point):
    value = model[name] if name in point else model.rvs_to_values[model[name]]
    density = pm.logp(model[name], value, warn_rvs=False).sum()
    return Interpreter(model.free_RVs, [density])(*(point[rv.name] for rv in model.free_RVs))[0]


@pytest.mark.parametrize("name", BUILDS)
@pytest.mark.parametrize("switch", ["approximate", "reparametrize"])
def test_a_switch_must_be_true_or_false(name, switch):
    with pytest.raises(ValueError, match=f"`{switch}` is 'no'. Give True or False"):
        BUILDS[name](**{switch: "no"})
