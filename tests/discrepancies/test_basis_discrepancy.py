import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmcalib as pc
from pmcalib.discrepancies.basis.built_in import BuiltIn
from tests.support import log_likelihood, posterior_at

AT = np.array([0.0, 2.5, 5.0, 10.0])


def flat_model(discrepancy, index, *, measured=None, y=None, priors=None):
    """A simulator that is theta at every output, and one measured curve."""
    simulator = pc.Simulator(
        lambda x, theta: np.full((len(x), len(index)), theta[0]), bounds={"a": (-1, 1)}, index=index
    )
    measured = index if measured is None else measured
    y = np.linspace(-0.3, 0.4, len(measured)) if y is None else y
    field = pc.FieldData(y=[y], index=measured, noise_sd=0.1)
    return pc.calibration_model(simulator, field, discrepancy=discrepancy, priors=priors)


def assert_covariance(model, covariance, **values):
    y = np.linspace(-0.3, 0.4, len(covariance))
    expected = stats.multivariate_normal(cov=covariance + 0.01 * np.eye(len(y))).logpdf(y - 0.2)
    assert log_likelihood(model, theta=[0.2], **values) == pytest.approx(expected, abs=1e-5)


def test_constant_and_linear_bases():
    grid = np.linspace(0, 10, 7)
    slope = np.sqrt(3) * (AT / 5 - 1)
    constant = flat_model(pc.BasisDiscrepancy("constant"), grid, measured=AT)
    assert_covariance(constant, np.full((4, 4), 0.09), discrepancy_sd=0.3)
    linear = flat_model(pc.BasisDiscrepancy("linear"), grid, measured=AT)
    assert_covariance(linear, 0.09 * (1 + np.outer(slope, slope)) / 2, discrepancy_sd=0.3)


def test_kernels_are_evaluated_where_the_data_are_and_may_outnumber_them():
    def bumps(at):
        return stats.norm.pdf(at[:, None], np.linspace(0, 10, 6), 1.5)

    size = np.mean(np.sum(bumps(np.linspace(0, 10, 400_001)) ** 2, axis=1))
    discrepancy = pc.BasisDiscrepancy("kernels", n_kernels=6, width=1.5)
    model = flat_model(discrepancy, np.array([0.0, 10.0]), measured=AT)
    assert_covariance(model, 0.09 * bumps(AT) @ bumps(AT).T / size, discrepancy_sd=0.3)


def test_periodic_kernels_on_an_image_wrap_around():
    grid = np.array([[0.0, 0.0], [50.0, 360.0]])
    options = {"n_kernels": {"Angle": 8, "time": 3}, "period": {"angle": 360}}
    evaluate = BuiltIn("kernels", **options).on(grid, ("time", "angle"))
    at = np.array([[10.0, 0], [10, 360], [10, 350], [10, 10], [10, 170], [10, 190], [45, 0]])
    vectors = evaluate(at)
    covariance = vectors @ vectors.T
    assert vectors.shape == (7, 24)
    np.testing.assert_allclose(vectors[0], vectors[1])
    assert covariance[2, 3] == pytest.approx(covariance[4, 5])
    assert covariance[0, 4] < 0.1 * covariance[0, 0] < covariance[0, 6] < 0.9 * covariance[0, 0]
    everywhere = np.random.default_rng(0).uniform(*grid, (20_000, 2))
    assert np.mean(np.sum(evaluate(everywhere) ** 2, axis=1)) == pytest.approx(1, abs=0.01)
    assert BuiltIn("linear", period=[None, 360]).on(grid, None)(at).shape == (7, 2)


@pytest.mark.parametrize("kind", ["constant", "linear", "kernels", "array"])
def test_the_prior_size_does_not_depend_on_the_resolution(kind):
    sizes = []
    for count in (21, 41, 81):
        grid = np.linspace(0, 10, count)
        basis = np.column_stack([np.ones(count), grid / 10]) if kind == "array" else kind
        model = flat_model(pc.BasisDiscrepancy(basis), grid, measured=AT)
        draws = pm.draw(model["y"], 20, random_seed=0, mode="FAST_COMPILE")
        density = log_likelihood(model, theta=[0.0], discrepancy_sd=1.0)
        sizes.append([*np.std(draws, axis=0), np.exp(density)])
    np.testing.assert_allclose(sizes[1:], [sizes[0]] * 2, rtol=5e-3 if kind == "array" else 1e-9)


def test_each_group_has_its_own_sd():
    grid = np.linspace(0, 10, 5)
    wave = np.array([1.0, -1, 1, -1, 1])
    discrepancy = pc.BasisDiscrepancy({"shift": "constant", "wave": 1e9 * wave})
    assert repr(discrepancy) == "BasisDiscrepancy(shift: 'constant', wave: 1 vector)"
    model = flat_model(discrepancy, grid)
    assert model.coords["group"] == ("shift", "wave")
    covariance = 0.09 + 0.25 * np.outer(wave, wave)
    assert_covariance(model, covariance, discrepancy_sd=[0.3, 0.5])
    fixed = flat_model(discrepancy, grid, priors={"discrepancy_sd": {"wave": 0.5, "shift": 0.3}})
    assert_covariance(fixed, covariance)


def test_a_group_may_be_a_discrepancy_with_its_own_options():
    fine = pc.BasisDiscrepancy("kernels", n_kernels=12)
    both = pc.BasisDiscrepancy({"fine": fine, "coarse": "kernels"}, n_kernels=2)
    alone = log_likelihood(flat_model(fine, AT), theta=[0.0], discrepancy_sd=0.4)
    found = log_likelihood(flat_model(both, AT), theta=[0.0], discrepancy_sd=[0.4, 1e-9])
    assert found == pytest.approx(alone)


def test_rows_are_matched_to_labelled_outputs_by_name():
    basis = pd.DataFrame({"v": [0.0, 1, 2]}, index=["c", "a", "B"])
    vector = np.array([1.0, 2, 0]) / np.sqrt(5 / 3)
    model = flat_model(pc.BasisDiscrepancy(basis), ["a", "b", "c"])
    assert_covariance(model, np.outer(vector, vector), discrepancy_sd=1.0)


def test_output_variables_in_other_units_get_their_own_groups():
    t = np.linspace(1, 2, 8)[:, None]
    grid = np.linspace(0, 1, 5)
    densities = []
    noise = np.random.default_rng(0).normal(0, 0.1, 5)
    for unit in (1.0, 1e9):
        runs = pc.Ensemble(t=t, y={"p": unit * t * (1 + grid), "v": t**2 - grid}, index=grid)
        y = {"p": [unit * (1.6 + 1.4 * grid + noise)], "v": [2.1 - grid**2 - noise]}
        model = pc.svdgp_model(
            runs, pc.FieldData(y=y, index=grid), discrepancy=pc.BasisDiscrepancy("linear")
        )
        assert model.coords["group"] == ("p", "v")
        sd = pm.draw(model["discrepancy_sd"], random_seed=0, mode="FAST_COMPILE")
        densities.append(sd / [unit, 1])
    np.testing.assert_allclose(*densities, rtol=1e-3)


def test_the_discrepancy_is_predicted_between_the_measurements():
    grid = np.linspace(0, 10, 41)
    model = flat_model(
        pc.BasisDiscrepancy("kernels"), grid, measured=grid[::2], y=np.sin(grid[::2] / 2)
    )
    idata = posterior_at(model, 200, theta=[0.0], discrepancy_sd=1.0)
    found = pc.predict(idata, model=model, random_seed=0, progressbar=False)
    mean = found["discrepancy"].mean(("chain", "draw"))[0]
    np.testing.assert_allclose(mean, np.sin(grid / 2), atol=0.1)


def test_a_posterior_from_another_basis_is_refused():
    vectors = np.column_stack([np.ones(4), AT])
    model = flat_model(pc.BasisDiscrepancy(vectors), AT)
    idata = pc.fit_map(model, restarts=1)
    pc.predict(idata, model=flat_model(pc.BasisDiscrepancy(-1e9 * vectors[:, ::-1]), AT))
    with pytest.raises(ValueError, match="different model"):
        pc.predict(idata, model=flat_model(pc.BasisDiscrepancy(vectors**2), AT))

    def identity(basis="kernels", **options):
        return pc.BasisDiscrepancy(basis, **options)._core.identity

    options = [{}, {"n_kernels": 4}, {"width": 4}, {"period": 4}, {"kernel": "matern32"}]
    assert len({identity("constant"), *(identity(**own) for own in options)}) == 6
    assert identity(width={"a": 1, "b": 2}) == identity(width={"b": np.float64(2), "a": 1.0})


@pytest.mark.parametrize(
    ("basis", "options", "message"),
    [
        ("cubic", {}, "'constant', 'linear', 'kernels'"),
        ({}, {}, "empty"),
        (np.zeros(4), {}, "all zeros"),
        ({"a": [1, np.nan, 1, 1]}, {}, r"basis\['a'\]"),
        (np.ones((2, 4)), {}, r"Try `\.T`"),
        ("linear", {"width": 1.0}, "only to basis='kernels'"),
        (np.ones(4), {"period": 1.0}, "`period` applies"),
        ("kernels", {"n_kernels": 2.5}, "whole number"),
        ("kernels", {"width": -1}, "positive"),
        ("kernels", {"width": "wide"}, "positive"),
        ("kernels", {"width": 1e-6}, "own units"),
        ("kernels", {"period": 1e-6}, "own units"),
        ("kernels", {"n_kernels": [3, 4]}, "2 entries"),
        ("kernels", {"period": {"angle": 360}}, "no names"),
    ],
)
def test_mistakes_are_named(basis, options, message):
    with pytest.raises(ValueError, match=message):
        flat_model(pc.BasisDiscrepancy(basis, **options), AT)


def test_shapes_need_coordinates():
    with pytest.raises(ValueError, match="numeric `index`"):
        flat_model(pc.BasisDiscrepancy("kernels"), ["a", "b"])
    with pytest.raises(ValueError, match="Say which is periodic"):
        BuiltIn("kernels", period=360).on(np.eye(2), None)
