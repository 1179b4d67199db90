import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import graph_inputs

import pmcalib as pc
from pmcalib.backend.tapes.taped import Taped
from pmcalib.datasets.oss import fragile_wave, wave
from pmcalib.emulators.on_site import factors as site_factors
from pmcalib.emulators.on_site import op as op_module
from pmcalib.emulators.on_site import site as site_module
from pmcalib.emulators.on_site.op import OnSite, pack_sites, site_moments
from pmcalib.emulators.on_site.polynomials import fit_polynomials
from pmcalib.emulators.on_site.short_variance import Ellipsoid, shorten_variance
from pmcalib.gp.kernels import MATERN32
from pmcalib.gp.process import Process
from pmcalib.gp.warp import Warp
from tests.model.test_varying import assert_gradient, by_unit
from tests.support import PLAIN, altered, mean_and_variance

BOUNDS = {"u1": (0, 1), "u2": (0, 1)}


def table(sites=(0.1234567891, 0.3, 0.5), n_runs=30):
    design = pc.on_site_design({"x": sites}, n_runs, BOUNDS, random_seed=0)
    return design.assign(y=wave(*design.to_numpy().T))


def ensemble(frame, **options):
    given = {"x": frame.drop(columns=[*BOUNDS, "y"]), "t": frame[list(BOUNDS)], "y": frame["y"]}
    return pc.Ensemble(**given | {"bounds": BOUNDS} | options)


def at(emulator, frame):
    found = emulator.predict(x=frame.drop(columns=[*BOUNDS, "y"]), t=frame[list(BOUNDS)])
    return found.to_dataarray().to_numpy()


@pytest.fixture(scope="module")
def emulator():
    return pc.OnSiteEmulator.fit(ensemble(table().drop([3, 4, 40])))


@pytest.fixture(scope="module")
def new():
    return table(n_runs=7)


def test_sites_have_their_own_runs_and_hyperparameters(emulator):
    assert repr(emulator).startswith("OnSiteEmulator(3 sites; 87 runs;")
    summary = emulator.summary()
    assert list(summary["n_runs"]) == [28, 29, 30]
    assert summary["sd"].nunique() == summary["lengthscale[u1]"].nunique() == 3


def test_ten_times_closer_than_a_stationary_global_gp():
    on_site = pc.OnSiteEmulator.fit(pc.datasets.on_site_problem().runs)
    design = pc.latin_hypercube(500, {"x": (0, 1)} | BOUNDS, random_seed=0)
    design = design.assign(y=fragile_wave(*design.to_numpy().T)).dropna()
    test = pc.on_site_design(on_site.sites, 300, BOUNDS, random_seed=1)
    test = test.assign(y=fragile_wave(*test.to_numpy().T)).dropna()
    ours, theirs = (
        ((at(e, test)[0] - test["y"]) ** 2).groupby(test["x"]).mean().median() ** 0.5
        for e in (on_site, pc.GPEmulator.fit(ensemble(design), **PLAIN))
    )
    assert 10 * ours < theirs


def test_a_warp_does_not_buy_the_typical_run_with_a_corner():
    runs, errors = pc.datasets.on_site_problem(n_runs=120, random_seed=1).runs, []
    for options in {}, PLAIN:
        emulator = pc.OnSiteEmulator.fit(runs, progressbar=False, **options)
        errors.append(emulator.summary()["rmse"].median())
    assert errors[0] < 2 * errors[1]


def test_units_and_offsets_change_nothing_in_the_published_emulator(new):
    def convert(frame):
        return frame.assign(x=1e6 + frame["x"], u1=1e-9 * frame["u1"], y=1e12 + 1e9 * frame["y"])

    runs = ensemble(convert(table().drop([3, 4, 40])), bounds={"u1": (0, 1e-9), "u2": (0, 1)})
    given = ensemble(table().drop([3, 4, 40]))
    one, two = (pc.OnSiteEmulator.fit(each, **PLAIN) for each in (given, runs))
    (mean, sd), (other, other_sd) = at(one, new), at(two, convert(new))
    assert np.all(np.abs((other - 1e12) / 1e9 - mean) < 0.02 * sd)
    np.testing.assert_allclose(other_sd / 1e9, sd, rtol=0.02)


@pytest.mark.parametrize("digits", [None, "%.6g", "%.6f"])
def test_sites_match_after_a_csv_file(emulator, new, digits):
    again = pd.read_csv(io.StringIO(new[["x"]].to_csv(float_format=digits)))
    np.testing.assert_array_equal(at(emulator, new.assign(x=again["x"])), at(emulator, new))
    np.testing.assert_array_equal(at(emulator, new.astype({"x": "float32"})), at(emulator, new))


@pytest.mark.parametrize("sites, x", [((1e-7, 1e-6, 1), 2e-7), (1e9 + np.arange(3), 1e9 + 0.1)])
def test_a_nearby_site_is_not_taken_for_one_with_runs(sites, x):
    frame = table().assign(x=np.repeat(sites, 30))
    with pytest.raises(ValueError, match=f"1 site with no runs: \\(x={x:.12g}\\).*add_sites"):
        pc.OnSiteEmulator.fit(ensemble(frame)).predict(x=[x], t=[[0.5, 0.5]])


def test_runs_that_do_not_suit_are_refused():
    frame = table()
    with pytest.raises(ValueError, match=r"at least 4: \(x=0.5\) has 3"):
        pc.OnSiteEmulator.fit(ensemble(frame[:63]))
    with pytest.raises(ValueError, match="spread over `x`, use `GPEmulator`"):
        pc.OnSiteEmulator.fit(ensemble(frame.assign(x=np.arange(90.0))))
    with pytest.raises(ValueError, match="no control inputs"):
        pc.OnSiteEmulator.fit(ensemble(frame, x=None))
    rng = np.random.default_rng(0)
    huge = pc.Ensemble(x=np.zeros(400_000), t=rng.random(400_000), y=rng.random(400_000))
    with pytest.raises(MemoryError, match="fewer runs at each site"):
        pc.OnSiteEmulator.fit(huge)


def test_a_hard_site_loses_no_other(emulator, new, monkeypatch):
    def fail_at_one_site(points, *arguments, **options):
        if len(points) == 29:
            raise np.linalg.LinAlgError("no luck")
        return fit_process(points, *arguments, **options)

    fit_process, frame = site_module.fit_process, table().drop([3, 4, 40])
    monkeypatch.setattr(site_module, "fit_process", fail_at_one_site)
    with pytest.warns(UserWarning, match=r"failed at 1 site: \(x=0.3\).*no luck"):
        mended = pc.OnSiteEmulator.fit(ensemble(frame))
    others, hard = new[new["x"] != 0.3], new[new["x"] == 0.3]
    np.testing.assert_array_equal(at(mended, others), at(emulator, others))
    mean, sd = at(mended, hard)
    assert np.all(np.abs(mean - hard["y"]) < 3 * sd)

    frame.loc[41, "y"] = 1e300
    with pytest.warns(UserWarning, match="code for a failed run"):
        runs = ensemble(frame)
    with pytest.warns(UserWarning, match=r"\(x=0.3\) pass 1e\+150"):
        rest = pc.OnSiteEmulator.fit(runs)
    np.testing.assert_array_equal(at(rest, others), at(emulator, others))


def test_constant_and_noisy_sites():
    frame = table(sites=(0.0, 0.2), n_runs=150)
    frame.loc[150:, "y"] += np.random.default_rng(0).normal(0, 0.1, 150)
    fitted = pc.OnSiteEmulator.fit(ensemble(frame.fillna(1.0)))
    found = fitted.predict(x=[0.0, 0.2], t=[[0.5, 0.5]])
    assert (found["mean"][0], found["sd"][0]) == (1, 0)
    assert 0.09 < found["sd"][1] < 0.13
    assert fitted.summary()["kernel"][0] == "constant"


def test_added_sites_are_fitted_alone_and_as_in_one_fit(emulator, new):
    frame = table().drop([3, 4, 40])
    first = pc.OnSiteEmulator.fit(ensemble(frame[frame["x"] < 0.4]))
    more = frame[frame["x"] > 0.4]
    whole = first.add_sites(ensemble(more, t=more[["u2", "u1"]], bounds=None))
    assert whole._core.sites[:2] == first._core.sites and len(first.sites) == 2
    np.testing.assert_array_equal(at(whole, new), at(emulator, new))
    with pytest.raises(ValueError, match=r"already has: \(x=0.5\)"):
        whole.add_sites(ensemble(more))


def test_categories_and_labelled_outputs(tmp_path):
    frame = table(sites=(0.2, 0.3, 0.4), n_runs=60).assign(gas=np.repeat(["b", "c", "a"], 60))
    y = pd.DataFrame({"lift": frame["y"], "drag": 1e3 * frame["u1"] * frame["x"]})
    fitted = pc.OnSiteEmulator.fit(ensemble(frame[:120], y=y[:120]))
    fitted.add_sites(ensemble(frame[120:], y=y[120:][["drag", "lift"]])).save(tmp_path / "e.nc")
    loaded = pc.load_emulator(tmp_path / "e.nc")
    assert list(loaded.sites["gas"]) == ["b", "c", "a"]
    assert np.all(np.abs(at(loaded, frame)[0] - y) < 0.05 * y.std())
    with pytest.raises(ValueError, match=r"no runs: \(x=0.2, gas='c'\)"):
        at(loaded, frame[:1].assign(gas="c"))


@pytest.mark.parametrize("n_outputs", [1, 5])
def test_leaving_runs_out_equals_dropping_them(n_outputs):
    frame = table()
    y = np.sin(np.outer(frame["y"], np.arange(1, 1 + n_outputs))).squeeze()
    fitted = pc.OnSiteEmulator.fit(ensemble(frame, y=y), nugget=1e-4)
    fold = np.arange(90) % 4
    left = fitted._core.leave_out(rows := np.flatnonzero(fold == 1)[10:], fold)
    sites = [
        replace(site, points=site.points[kept], weights=site.weights[kept])
        for site, kept in zip(fitted._core.sites, (fold != 1).reshape(3, 30), strict=True)
    ]
    mean, sd = at(altered(fitted, sites=tuple(sites)), frame.iloc[rows]).reshape(2, len(rows), -1)
    np.testing.assert_allclose(left.mean, mean, atol=1e-8)
    np.testing.assert_allclose(left.variance + left.unseen, sd**2, rtol=1e-3)
    np.testing.assert_allclose(left.true, y[rows].reshape(mean.shape), atol=0.05)


def test_each_site_is_factorised_once(emulator, new, monkeypatch):
    def counting(*arguments):
        sizes.append(len(arguments[-2]))
        return condition(*arguments)

    sizes, condition, expected = [], site_factors._condition, at(emulator, new)
    monkeypatch.setattr(site_factors, "_condition", counting)
    fresh = pickle.loads(pickle.dumps(emulator))
    model = pc.calibration_model(fresh, pc.FieldData(x=[0.3, 0.5], y=[0.2, 0.1], noise_sd=1))
    pc.predict(pc.fit_map(model, restarts=2), model=model, x=fresh.sites)
    pc.emulate(fresh, pt.vector(shape=(2,)), x=fresh.sites)
    np.testing.assert_array_equal(at(fresh, new), expected)
    assert sorted(sizes) == [28, 29, 30]


@pytest.mark.parametrize("warped", [False, True])
def test_units_at_one_site_have_their_predictions_and_a_gradient(warped):
    fitted = pc.OnSiteEmulator.fit(ensemble(table()), nugget=1e-3, **PLAIN)
    if warped:
        warp = Warp(np.zeros(2), np.ones(2), np.array([1.0, -2.0]), np.array([[1, 0.3], [-0.2, 1]]))
        fitted = altered(fitted, sites=tuple(replace(s, warp=warp) for s in fitted._core.sites))
    field = pc.FieldData(x=[0.3, 0.5, 0.3, 0.3], y=np.zeros(4))
    problem, _ = by_unit(fitted, field, u2=pc.Varying())
    points = problem.points
    values = {"theta": np.array([0.4, 0.5]), "u2_units": np.array([0.2, 0.7, 0.25, 0.9])}
    t = np.column_stack([np.full(4, 0.4), values["u2_units"][points.unit[:, 0]]])
    expected = fitted.predict(x=points.x, t=t)
    mean, variance = mean_and_variance(problem.layout, 4, values)
    np.testing.assert_allclose(mean, expected["mean"].data[points.site], atol=1e-8)
    np.testing.assert_allclose(variance, expected["sd"].data[points.site] ** 2, rtol=1e-6)
    assert_gradient(problem.layout, values, "u2_units")
    assert_gradient(problem.layout, values, "theta")


FLOORS = np.array([1e-5, 0.1, 1])


@pytest.fixture(scope="module", params=["gaussian", "matern52"])
def shortened(request):
    """Factors, a region, and a buffer whose GPs are short in it, short far beyond it, and exact."""
    fitted = pc.OnSiteEmulator.fit(
        ensemble(table(n_runs=120)), kernel=request.param, nugget=1e-5, **PLAIN
    )
    region = Ellipsoid.around([0.6, 0.4] + 0.02 * np.random.default_rng(0).standard_normal((99, 2)))
    near = replace(region, far_targets=region.targets[:0])
    shorts = [
        shorten_variance(fitted._core.factors.conditioned(j), own, FLOORS[j], 0.01)
        for j, own in enumerate([near, region])
    ]
    assert [short.reach for short in shorts] == [1, 3]
    assert max(len(short.points) for short in shorts) > 0
    return (
        fitted._core.factors,
        region,
        pack_sites(fitted._core.factors, range(3), region, [*shorts, None]),
    )


def test_short_variance_is_close_inside_its_region_and_exact_outside(shortened):
    factors, region, buffer = shortened
    theta = region.centre + 0.1 * np.random.default_rng(1).standard_normal((600, 2))
    radius = np.linalg.norm((theta - region.centre) @ region.whiten.T, axis=1)
    inside = radius[:, None] < [1, 3, 0]
    found = np.array([OnSite().run(u, factors.packed, buffer)[:2] for u in theta])
    exact = np.transpose([factors.conditioned(j).predict(theta) for j in range(3)])
    np.testing.assert_allclose(found[:, 0], exact[:, 0], atol=1e-9)
    error = np.abs(found[:, 1] - exact[:, 1]) / (exact[:, 1] + FLOORS)
    assert 1e-3 < error[inside].max() < 0.012 and error[~inside].max() < 1e-6


@pytest.mark.parametrize("floor", [0.0, 1e-3, 1.0])
def test_many_runs_are_factorised_and_shortened_as_dense_algebra_says(floor):
    rng, process = np.random.default_rng(0), Process(MATERN32, 2.0, np.array([2.0, 3.0]), 1e-6)
    points, y = rng.random((300, 2)), rng.standard_normal(300)
    gp = site_factors.SiteFactors([(process, points, y)]).conditioned(0)
    matrix = process.correlation(points, points) + 1e-6 * np.eye(300)
    np.testing.assert_allclose(matrix @ gp.alpha, y, atol=1e-7)
    np.testing.assert_allclose(gp.inverse @ matrix @ gp.inverse.T, np.eye(300), atol=1e-7)

    region = Ellipsoid.around(0.5 + 0.01 * rng.standard_normal((99, 2)))
    short = shorten_variance(gp, region, floor, 0.02)
    k, few = (process.correlation(own, region.targets) for own in (points, short.points))
    exact = 1 - np.sum(k * np.linalg.solve(matrix, k), axis=0)
    found = short.scale * (1 - np.sum((short.inverse @ few) ** 2, axis=0))
    assert np.all(np.abs(found - exact) <= 0.02 * (exact + 1e-6 + floor))


def test_runs_that_cannot_be_factorised_are_an_error():
    gp = Process(MATERN32, 2.0, np.ones(1), 0.0), np.zeros((2, 1)), np.ones(2)
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        site_factors.SiteFactors([gp]).prepare([0])


@pytest.mark.parametrize("radius", [0.3, 0.92, 1.5, 2.7, 3.5])
def test_gradient_inside_across_and_beyond_the_edges(shortened, radius):
    factors, region, buffer = shortened
    theta = region.centre + np.linalg.solve(region.whiten, radius * np.array([0.6, 0.8]))

    def moments(u):
        return np.concatenate(OnSite().run(u, factors.packed, buffer)[:2])

    slopes = [(moments(theta + h) - moments(theta - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    jacobian = OnSite().run(theta, factors.packed, buffer)[2]
    assert np.all(np.abs(jacobian.T - slopes) <= 1e-3 * np.abs(jacobian).max(axis=1))


@pytest.fixture(scope="module")
def with_polynomials():
    """Two sites that are smooth, and one that is far too rough for any polynomial."""
    fitted = pc.OnSiteEmulator.fit(ensemble(table(n_runs=60)), nugget=1e-5, transform=None)
    first, *rest = fitted._core.sites
    rough = replace(first.processes[0], code=MATERN32, rates=np.full(2, 60.0))
    sites = replace(first, processes=(rough,)), *rest
    factors, warps = altered(fitted, sites=sites)._core.factors, [site.warp for site in sites]
    exact = site_moments(factors.packed, pack_sites(factors, range(3), warps=warps))
    draws = [0.6, 0.4] + 0.02 * np.random.default_rng(0).standard_normal((99, 2))
    polynomials = fit_polynomials(exact, draws, FLOORS, 0.02)
    assert polynomials.passed.tolist() == [False, True, True] * 2
    buffer = pack_sites(factors, range(3), warps=warps, polynomials=polynomials)
    return sites, factors, polynomials, site_moments(factors.packed, buffer)


def test_polynomials_are_close_at_the_heart_and_absent_beyond_it(with_polynomials):
    sites, factors, polynomials, moments = with_polynomials
    theta = polynomials.centre + 0.04 * np.random.default_rng(1).standard_normal((400, 2))
    radius = np.linalg.norm((theta - polynomials.centre) @ polynomials.whiten.T, axis=1)
    used = radius[:, None] < [0, 1, 1]
    mean, variance = np.transpose([moments(u)[:2] for u in theta], (1, 0, 2))
    exact = [factors.conditioned(j).predict(site.place(theta)) for j, site in enumerate(sites)]
    true_mean, true_variance = np.transpose(exact, (1, 2, 0))
    whole = true_variance + FLOORS
    for error, most in [
        (np.abs(mean - true_mean) / np.sqrt(whole), 0.02 / 3**0.5),
        (np.abs(variance - true_variance) / whole, 0.01),
    ]:
        assert error[~used].max() < 1e-9 and error[used].max() < most


@pytest.mark.parametrize("radius", [0.3, 0.92, 1.5])
def test_gradient_of_polynomials_and_across_their_edge(with_polynomials, radius):
    sites, factors, polynomials, right = with_polynomials
    # A wrong polynomial makes the hand-over count.
    wrong = replace(polynomials, coefficients=polynomials.coefficients + 0.1)
    buffer = pack_sites(factors, range(3), warps=[s.warp for s in sites], polynomials=wrong)
    moments = site_moments(factors.packed, buffer)
    theta = wrong.centre + np.linalg.solve(wrong.whiten, radius * np.array([0.6, 0.8]))
    ends = [[np.concatenate(moments(theta + s * h)[:2]) for h in 1e-6 * np.eye(2)] for s in (1, -1)]
    jacobian = moments(theta)[2]
    assert (abs(moments(theta)[0] - right(theta)[0]) > 0.01).tolist() == [0, *[radius < 1] * 2]
    error = np.abs(jacobian.T - np.subtract(*ends) / 2e-6)
    assert np.all(error <= 1e-3 * np.abs(jacobian).max(axis=1))


def test_large_factors_stay_out_of_a_graph(emulator, monkeypatch):
    monkeypatch.setattr(op_module, "_MOST_COPIED", 0)
    factors, theta, u = emulator._core.factors, pt.vector(), np.array([0.3, 0.7])
    moments = site_moments(factors.packed, pack_sites(factors, [2, 0]))
    (m, v, _), (mean, variance, jacobian) = moments(theta), moments(u)
    assert list(graph_inputs([m, v])) == [theta]
    outputs = pickle.loads(pickle.dumps([theta, m, v, pytensor.grad(m[0] + 3 * v[1], theta)]))
    found = pytensor.function(outputs[:1], outputs[1:], mode="NUMBA")(u)
    np.testing.assert_allclose(found, [mean, variance, jacobian[0] + 3 * jacobian[3]])
    taped = Taped(outputs[:1], outputs[1:], [u.shape])
    assert taped.is_one_tape
    np.testing.assert_allclose(taped(u), found)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_op_in_a_graph(emulator, mode):
    factors, theta, u = emulator._core.factors, pt.vector(), np.array([0.3, 0.7])
    buffer = pack_sites(factors, [2, 0])
    mean, variance, jacobian = OnSite().run(u, factors.packed, buffer)
    m, v, _ = OnSite().run(theta, factors.packed, buffer)
    outputs = [m, v, pytensor.grad(m[0] + 3 * v[1], theta), pytensor.grad(m[1], theta)]
    found = pytensor.function([theta], outputs, mode=mode)(u)
    np.testing.assert_allclose(found, [mean, variance, jacobian[0] + 3 * jacobian[3], jacobian[1]])
    with pytest.raises(TypeError, match="must be float64"):
        OnSite()(pt.fvector(), factors.packed, buffer)
