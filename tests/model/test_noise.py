"""Each kind of `Noise`, from the builder to LOO and predictions, against formulas written here."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.pytensorf import collect_default_updates
from scipy import signal, special, stats

import pmcalib as pc
from tests.contracts import pairs
from tests.support import flat_posterior, interpret, log_likelihood, posterior_at

BOUNDS, GRID = {"rate": (0.5, 2.0)}, np.array([0.0, 0.2, 0.3, 0.7, 1.0, 1.6])
X, PLACES = np.array([1.0, 2.0, 1.0]), [4, 0, 1, 1, 5, 3]  # replicates, a repeat and no order
QUIET = {"progressbar": False}
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, (3, 6))


def curves(x, t):
    return np.reshape(x, (-1, 1)) * np.exp(-np.reshape(t, (-1, 1)) * GRID)


SIMULATOR = pc.Simulator(curves, bounds=BOUNDS, index=GRID)
# Its error is independent between outputs, and replicates share it.
EMULATOR = pc.CustomEmulator(
    lambda x, t: (curves(x, t), 0.03 + 0 * curves(x, t)), bounds=BOUNDS, index=GRID
)
Y = np.random.default_rng(0).normal(curves(X, 1.2)[:, PLACES], 0.04)
Y[0, 2], Y[1, 4] = np.nan, 1.1
ROW, COLUMN = np.nonzero(~np.isnan(Y))
FIELD = pc.FieldData(x=X, y=Y, index=GRID[PLACES], weights=WEIGHTS)
TIME, MEAN = GRID[PLACES][COLUMN], curves(X, 1.1)[:, PLACES][ROW, COLUMN]
SHARED = 0.03**2 * ((X[ROW, None] == X[ROW]) & (TIME[:, None] == TIME))
RESIDUAL = Y[ROW, COLUMN] - MEAN
FIXED = {"noise_correlation": 0.6, "noise_lengthscale": 0.5}
EVERYTHING = {"relative": True, "per_output": ["a", "b", "b"], "autocorrelated": True, "nu": 4}


def build(source, **options):
    priors = {"noise_sd": pm.HalfNormal.dist(0.3)}
    priors |= FIXED if options.get("autocorrelated") else {}
    return pc.calibration_model(source, FIELD, noise=pc.Noise(**options), priors=priors)


def errors(options):
    """The values at which to test, each independent variance, and the correlated covariance."""
    sd = np.array([0.1, 0.2]) if options.get("per_output") else 0.1
    each = (sd[np.minimum(ROW, 1)] if np.ndim(sd) else sd) / np.sqrt(WEIGHTS[ROW, COLUMN])
    each = each * MEAN if options.get("relative") else each
    share = 0.6 * options.get("autocorrelated", 0)
    decay = np.exp(-np.abs(TIME[:, None] - TIME) / 0.5) * (ROW[:, None] == ROW)
    values = {"theta": [1.1], "noise_sd": sd}
    return values, (1 - share) * each**2, share * np.outer(each, each) * decay


def normal(covariance, keep=slice(None)):
    return stats.multivariate_normal(cov=covariance[keep][:, keep]).logpdf(RESIDUAL[keep])


def leave_out(idata, model, by):
    pc.compute_log_likelihood(idata, model=model, by=by, **QUIET)
    return idata.log_likelihood["y"].to_numpy()[0]


@pytest.mark.filterwarnings("ignore:The field data have 1 value far from")
@pytest.mark.parametrize(
    "options",
    [{key: EVERYTHING[key]} for key in ("relative", "per_output", "autocorrelated")]
    + [EVERYTHING | {"nu": None}],
    ids=lambda options: "+".join(options),
)
def test_gaussian_kinds_equal_a_dense_gaussian(options):
    model, (values, own, serial) = build(EMULATOR, **options), errors(options)
    covariance = SHARED + serial + np.diag(own)
    assert log_likelihood(model, **values) == pytest.approx(normal(covariance))
    for by, label in ("point", np.arange(len(ROW))), ("experiment", ROW):
        expected = [normal(covariance) - normal(covariance, label != i) for i in np.unique(label)]
        np.testing.assert_allclose(leave_out(posterior_at(model, **values), model, by)[0], expected)


def test_student_errors_alone_are_exact_and_add_no_variable():
    options = EVERYTHING | {"autocorrelated": False}
    model, (values, own, _) = build(SIMULATOR, **options), errors(options)
    assert [rv.name for rv in model.free_RVs] == ["theta", "noise_sd"]
    student, idata = stats.t(4, scale=np.sqrt(own)), posterior_at(model, **values)
    terms = student.logpdf(RESIDUAL)
    assert log_likelihood(model, **values) == pytest.approx(terms.sum())
    np.testing.assert_allclose(leave_out(idata, model, "point")[0], terms)
    np.testing.assert_allclose(leave_out(idata, model, "experiment")[0], np.bincount(ROW, terms))
    assert idata["joint_log_likelihood"]["y"].item() == pytest.approx(terms.sum())
    sites = pc.leave_one_site_out(idata, model=model, **QUIET)
    np.testing.assert_allclose(sites["sd"], student.std())
    assert sites["coverage"] == np.mean(np.abs(student.cdf(RESIDUAL) - 0.5) < 0.475)


@cache
def full_model():
    return build(EMULATOR, **EVERYTHING)


def test_gradients_equal_differences():
    for model in full_model(), build(SIMULATOR, nu=3, relative=True):
        objective = flat_posterior(model)
        point, step = np.random.default_rng(0).normal(size=(2, len(objective.centre)))
        ends = [objective.cost(point + size * step) for size in (1e-4, -1e-4)]
        assert objective(point)[1] @ step == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-4)


def test_sampled_weights_are_integrated_out_of_what_is_left_out():
    model, (values, own, serial), rng = full_model(), errors(EVERYTHING), np.random.default_rng(0)
    weights = rng.gamma(2, 0.5, (40_000, len(ROW)))
    # The outlier's weight comes from nearer its posterior, and the ratio makes up for that.
    wild = int(np.abs(RESIDUAL).argmax())
    weights[:, wild] = rng.gamma(2, 0.03, len(weights))
    ratio = np.subtract(*(stats.gamma(2, scale=s).logpdf(weights[:, wild]) for s in (0.5, 0.03)))
    covariances = SHARED + serial + np.eye(len(ROW)) * (own / weights)[:, None]

    def densities(covariance, keep):
        matrix, r = covariance[:, keep][:, :, keep], RESIDUAL[keep]
        return -(np.linalg.solve(matrix, r) @ r + np.linalg.slogdet(2 * np.pi * matrix)[1]) / 2

    whole = densities(covariances, ROW >= 0) + ratio
    drawn = rng.choice(len(weights), 200, p=special.softmax(whole))
    first = values | {"noise_log_weight": np.log(weights[0])}
    assert log_likelihood(model, **first) == pytest.approx(normal(covariances[0]))
    idata = posterior_at(model, len(drawn), **first)
    stored = idata.posterior["noise_log_weight"]
    idata.posterior["noise_log_weight"] = stored.copy(data=np.log(weights[drawn])[None])
    for by, label, chosen in (
        ("point", np.arange(len(ROW)), [0, wild]),
        ("experiment", ROW, [0, 1]),
    ):
        terms = leave_out(idata, model, by)[:, chosen]
        found = np.log(len(terms)) - special.logsumexp(-terms, axis=0)
        for i, value in zip(chosen, found, strict=True):
            rest = densities(covariances, label != i) + ratio * (label[wild] != i)
            assert value == pytest.approx(
                special.logsumexp(whole) - special.logsumexp(rest), abs=0.1
            )


def test_new_data_have_new_weights_and_the_stated_covariance():
    options = EVERYTHING | {"nu": 10}
    model, (values, own, serial) = build(EMULATOR, **options), errors(options)
    values["noise_log_weight"] = np.full(len(ROW), -5.0)
    generators = list(collect_default_updates(outputs=[model["y"]], inputs=model.free_RVs))
    run, rng = interpret([*model.free_RVs, *generators], [model["y"]]), np.random.default_rng(0)
    given = [np.asarray(values[rv.name]) for rv in model.free_RVs]
    draws = np.array([run(*given, *rng.spawn(len(generators)))[0] for _ in range(1500)]) - MEAN
    expected = SHARED + serial + np.diag(own) * 10 / 8
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    np.testing.assert_allclose(draws.T @ draws / len(draws) / scale, expected / scale, atol=0.13)


def test_predictions_condition_on_the_weights_and_draw_new_errors():
    model, (values, own, serial) = full_model(), errors(EVERYTHING)
    logs = -np.abs(RESIDUAL) * 5
    idata = posterior_at(model, **values, noise_log_weight=logs)
    found = pc.predict(idata, model=model, x=[2.0, 2.5], draws=1200, random_seed=0, **QUIET)
    cross = 0.03**2 * ((X[ROW] == 2) & (GRID[:, None] == TIME))
    pull = np.linalg.solve(SHARED + serial + np.diag(own / np.exp(logs)), RESIDUAL)
    mean = found.reality.mean(["chain", "draw"])
    np.testing.assert_allclose(mean - curves([2, 2.5], 1.1), [cross @ pull, 0 * GRID], atol=0.003)

    # The new site takes the group and the weights of the nearest.
    relative = (found.observation / found.reality - 1)[0, :, 1, [0, 3, 4]].to_numpy()
    unit = relative * np.sqrt(WEIGHTS[1, [1, 5, 0]]) / 0.2
    rng = np.random.default_rng(1)
    decay = 0.6 * np.exp(-np.abs(np.subtract.outer(*[GRID[[0, 3, 4]]] * 2)) / 0.5)
    plain = rng.multivariate_normal(np.zeros(3), decay, 20_000)
    plain += np.sqrt(0.4) * rng.standard_t(4, plain.shape)
    for ours, theirs in zip(unit.T, plain.T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 0.003
    np.testing.assert_allclose(stats.spearmanr(unit)[0], stats.spearmanr(plain)[0], atol=0.08)


LABELS = ["p", "q", "r"]
LABELLED = pc.Simulator(lambda x, t: curves(x, t)[:, 1:4], bounds=BOUNDS, index=LABELS)
TABLE = np.random.default_rng(2).normal(curves([1, 1, 2, 2], 1.2)[:, 1:4], [0.01, 0.1, 0.1])


@pytest.mark.parametrize(
    ("by", "labels", "group"),
    [
        (True, LABELS, [[0, 1, 2]] * 4),
        ({"r": "far", "q": "far", "p": "near"}, ["near", "far"], [[0, 1, 1]] * 4),
        ("load", ["1", "2"], np.repeat([0, 1], 6).reshape(4, 3)),
    ],
)
def test_groups_have_their_labels_in_the_density_and_in_predictions(by, labels, group):
    field = pc.FieldData(x={"load": [1.0, 1, 2, 2]}, y=TABLE, index=LABELS)
    model = pc.calibration_model(LABELLED, field, noise=pc.Noise(per_output=by))
    assert list(model.coords[model.named_vars_to_dims["noise_sd"][0]]) == labels
    values = {"theta": [1.1], "noise_sd": np.array([0.01, 0.1, 1])[: len(labels)]}
    sd = values["noise_sd"][np.array(group)]
    expected = stats.norm(curves([1, 1, 2, 2], 1.1)[:, 1:4], sd).logpdf(TABLE).sum()
    assert log_likelihood(model, **values) == pytest.approx(expected)
    found = pc.predict(
        posterior_at(model, **values), model=model, draws=200, random_seed=0, **QUIET
    )
    np.testing.assert_allclose(
        (found.observation - found.reality).std("draw")[0], sd[::2], rtol=0.2
    )


def test_each_variable_is_a_curve_of_its_own():
    def both(x, t):
        return {"u": curves(x, t), "v": 100 * curves(x, t) ** 2}

    truth = both([1.0], 1.1)
    residuals = np.random.default_rng(0).normal(size=(2, 6)) * [[0.05], [3]]
    runs_t = np.linspace(0.5, 2, 12)
    runs = pc.Ensemble(t=runs_t, y=both(1.0, runs_t), index=GRID, bounds=BOUNDS)
    emulator = pc.GPEmulator.fit(runs, n_basis=6, **QUIET)
    field = pc.FieldData(y={k: truth[k] + r for k, r in zip("uv", residuals, strict=True)})
    priors = {
        "noise_sd": [0.05, 3],
        "noise_lengthscale": {"v": 2, "u": 0.3},
        "noise_correlation": 1,
    }
    model = pc.calibration_model(
        emulator, field, noise=pc.Noise(autocorrelated=True), priors=priors
    )
    gaps = np.abs(GRID[:, None] - GRID)
    expected = sum(
        stats.multivariate_normal(cov=sd**2 * np.exp(-gaps / length)).logpdf(own)
        for own, sd, length in zip(residuals, [0.05, 3], [0.3, 2], strict=True)
    )
    assert log_likelihood(model, theta=[1.1]) == pytest.approx(expected, abs=0.05)


def test_each_source_has_its_own_noise():
    stated = 0.05**2 * (np.eye(3) + 0.5)
    table = pc.FieldData(x=[1.0, 1, 2, 2], y=TABLE, index=LABELS, noise_cov=stated)
    model = pc.multi_source_model(
        {"table": (LABELLED, table), "curves": (EMULATOR, FIELD)},
        discrepancy=None,
        noise={"curves": pc.Noise(**EVERYTHING)},
        priors=FIXED,
    )
    (values, own, serial), logs = errors(EVERYTHING), -np.abs(RESIDUAL)
    values |= {"curves::noise_sd": values["noise_sd"], "noise_log_weight": logs}
    misfit = TABLE - curves([1, 1, 2, 2], 1.1)[:, 1:4]
    expected = stats.multivariate_normal(cov=stated).logpdf(misfit)
    rest = normal(SHARED + serial + np.diag(own / np.exp(logs)))
    assert log_likelihood(model, **values) == pytest.approx(expected.sum() + rest)
    idata = posterior_at(model, **values)
    np.testing.assert_allclose(leave_out(idata, model, "experiment")[0, :4], expected)
    for source in "table", "curves":
        assert np.isfinite(pc.predict(idata, model=model, source=source, **QUIET).observation).all()


def test_the_fingerprint_tells_kinds_apart_and_ignores_the_default():
    clean = pc.FieldData(x=X, y=np.where(Y == 1.1, np.nan, Y), index=GRID[PLACES])
    kinds = [None, pc.Noise(), pc.Noise(nu=4), pc.Noise(nu=5), pc.Noise(relative=True)]
    models = [pc.calibration_model(SIMULATOR, clean, noise=kind) for kind in kinds]
    numbers = [tuple(model["pmcalib_fingerprint"].get_value()) for model in models]
    assert numbers[0] == numbers[1] and len(set(numbers)) == 4
    idata = posterior_at(models[2], theta=[1.1], noise_sd=0.1)
    idata["constant_data"] = xr.Dataset({"pmcalib_fingerprint": ("check", list(numbers[2]))})
    with pytest.raises(ValueError, match="`noise`"):
        pc.predict(idata, model=models[3])


@pytest.mark.parametrize(
    ("options", "field", "others", "message"),
    [
        ({"relative": True}, {"noise_sd": 0.1}, {}, "units of `y`"),
        ({"relative": True}, {"y": curves(X, 1.2) * (GRID < 1.5)}, {}, "measurement is 0 in row 0"),
        ({"per_output": True}, {"noise_sd": 0.1}, {}, "'noise_scale' a prior"),
        ({"per_output": "lab"}, {}, {}, "not a control input"),
        ({"per_output": ["a", "b"]}, {}, {}, "2 labels.*3 rows"),
        ({"per_output": {"a": 1}}, {}, {}, "no labels"),
        ({"per_output": ["a", None, "b"]}, {}, {}, "none missing"),
        ({"nu": 4}, {"noise_cov": np.eye(6) + 1}, {}, "`noise_cov`"),
        ({"nu": 0}, {}, {}, "`nu` is 0"),
        ({"nu": True}, {}, {}, "`nu` is True"),
        ({"nu": 4}, {}, {"discrepancy": pc.GaSP(orthogonal=True)}, "orthogonal=True"),
        ({"autocorrelated": "yes"}, {}, {}, "True or False"),
        ({"autocorrelated": True}, {"y": np.ones((3, 1)), "index": [0.2]}, {}, "needs curves"),
        ({"autocorrelated": True}, {}, {"priors": {"noise_correlation": 2}}, "at most 1"),
        (
            {"autocorrelated": True},
            {"index": GRID[PLACES]},
            {"priors": {"noise_correlation": 1}},
            "repeated index",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(options, field, others, message):
    field = pc.FieldData(**{"x": X, "y": curves(X, 1.2), "index": GRID} | field)
    with pytest.raises(ValueError, match=message):
        pc.calibration_model(SIMULATOR, field, noise=pc.Noise(**options), **others)


def test_other_refusals():
    table = pc.FieldData(x=[1.0], y=TABLE[:1], index=LABELS)
    with pytest.raises(ValueError, match="labelled outputs"):
        pc.calibration_model(LABELLED, table, noise=pc.Noise(autocorrelated=True))
    with pytest.warns(UserWarning, match="3 groups with one measurement"):
        pc.calibration_model(LABELLED, table, noise=pc.Noise(per_output=True))
    with pytest.raises(TypeError, match=r"`noise` is 0\.1"):
        pc.calibration_model(SIMULATOR, FIELD, noise=0.1)
    runs = pc.Ensemble(t=[0.5, 1, 2], y=curves(1, [0.5, 1, 2]), index=GRID)
    with pytest.raises(ValueError, match="`noise` describes field data"):
        pc.svdgp_model(runs, noise=pc.Noise(nu=4))


@pytest.mark.parametrize("preset", ["flagp_model", "sgasp_model", "svdgp_model", "oss_model"])
def test_each_preset_takes_noise(preset):
    runs, field, _ = pairs.data(True)
    source = runs if preset == "svdgp_model" else pairs.source("Simulator", True)
    options = {"noise": pc.Noise(nu=4), "discrepancy": None, "name": "own"}
    model = getattr(pc, preset)(source, field, **options, **QUIET)
    assert model["own::y"].owner.op.calibration.tails.sampled == (source is runs)
    assert ("own::noise_log_weight" in model.named_vars) == (source is runs)


def findings(source, field, noise=None):
    model = pc.calibration_model(source, field, noise=noise)
    found = pc.diagnose(pc.fit_map(model, restarts=1), model=model).findings
    return {finding.code: finding.message for finding in found}


LONG = np.linspace(0, 3, 150)
DECAY = pc.Simulator(lambda x, t: np.exp(-t[0] * LONG), bounds=BOUNDS, index=LONG)


@pytest.mark.filterwarnings("ignore:The field data have .* far from")
@pytest.mark.parametrize("kind", EVERYTHING)
def test_diagnose_names_the_noise_that_it_then_accepts(kind):
    source, index, rng = DECAY, LONG, np.random.default_rng(4)
    mean, error = np.exp(-1.2 * LONG), rng.normal(0, 0.02, len(LONG))
    if kind == "nu":
        error[5::12] += 1  # all on one side, which must not pass for a pattern
    elif kind == "autocorrelated":
        error = signal.lfilter([0.6], [1, -0.8], error)
    elif kind == "relative":
        error *= mean
    else:
        index = [*"abcdef"]
        source = pc.Simulator(lambda x, t: curves(1, t), bounds=BOUNDS, index=index)
        mean, error = curves(1, 1.2), error.reshape(-1, 6) * [1, 1, 1, 1, 1, 8]
    field = pc.FieldData(y=mean + error, index=index)
    named = findings(source, field)["misfit" if kind == "autocorrelated" else "outliers"]
    assert f"pc.Noise({kind}=" in named
    assert ("relative=" in named) == (kind == "relative")
    assert not findings(source, field, pc.Noise(**{kind: 4 if kind == "nu" else True}))


def test_heavy_tails_excuse_a_wild_value_but_not_a_gross_misfit():
    y = np.random.default_rng(0).normal(np.exp(-1.2 * LONG), 0.01)
    stray = pc.FieldData(y=np.where(LONG == 3, -999, y), index=LONG, noise_sd=0.01)
    assert not findings(DECAY, stray, pc.Noise(nu=4))
    with pytest.warns(UserWarning, match=r"misses the field data by \d\d.* noise sds \(median"):
        found = findings(DECAY, pc.FieldData(y=y + 1, index=LONG, noise_sd=0.01), pc.Noise(nu=4))
    assert "misfit" in found


@pytest.mark.parametrize("source", [SIMULATOR, EMULATOR], ids=["exact", "emulated"])
def test_units_of_a_varying_parameter_have_their_own_errors(source):
    """The first and last experiments, which were replicates, now differ in mean and in noise."""
    options = EVERYTHING | {"autocorrelated": source is EMULATOR}
    priors = {"rate": pc.Varying(), "noise_sd": pm.HalfNormal.dist(0.3)}
    priors |= FIXED if source is EMULATOR else {}
    model = pc.calibration_model(source, FIELD, noise=pc.Noise(**options), priors=priors)
    (values, own, serial), rates = errors(options), np.array([1.0, 1.2, 1.4])
    values |= {"rate_units": rates, "rate_spread": 0.2}
    mean = curves(X, rates)[:, PLACES][ROW, COLUMN]
    ratio, residual = mean / MEAN, Y[ROW, COLUMN] - mean
    expected = stats.t(4, scale=np.sqrt(own) * ratio).logpdf(residual).sum()
    if source is EMULATOR:
        values["noise_log_weight"] = logs = -np.abs(residual)
        covariance = (serial + np.diag(own / np.exp(logs))) * np.outer(ratio, ratio)
        covariance += SHARED * (ROW[:, None] == ROW)
        expected = stats.multivariate_normal(cov=covariance).logpdf(residual)
    idata = posterior_at(model, **values)
    assert leave_out(idata, model, "point").shape == (1, len(ROW))
    assert idata["joint_log_likelihood"]["y"].item() == pytest.approx(expected)
    found = pc.predict(idata, model=model, draws=300, random_seed=0, **QUIET)
    scaled = np.abs(found.observation / found.reality - 1).median(["chain", "draw", "index"])
    assert scaled[2] > 1.4 * scaled[0]
