"""The three solvers against a dense Gaussian, for random mixes of every structure."""

from itertools import product

import numpy as np
import pytest
from scipy import integrate, stats

from pmcalib.backend.compiled.join import join
from pmcalib.likelihood.draws import count_normals, draw_measurements
from pmcalib.likelihood.layout import Layout, Moments, moving_term
from pmcalib.likelihood.low_rank import group
from pmcalib.likelihood.low_rank.structure import LowRankLikelihood
from pmcalib.likelihood.predictor import Predictor
from pmcalib.likelihood.serial import conditionals
from pmcalib.likelihood.serial.structure import SerialLikelihood
from pmcalib.likelihood.structure import Likelihood
from pmcalib.likelihood.student.predictive import Predictive
from tests.likelihood.dense import Example, UnitNormals, random_covariances
from tests.support import mean_and_variance

STRUCTURES = ["none", "white", "by site", "across sites", "everything", "moving"]
NOISES = ["weights", "covariance", "by cell", "by measurement"]
PLAIN = [(row, {"kind": Likelihood}) for row in product([1, 3, 22], STRUCTURES, NOISES, [1, 3])]
SERIAL = [
    (row, {"serial": True})
    for row in [
        *product([9], ["none", "white", "everything", "moving"], ["weights"], [1, 3]),
        (22, "by site", "by measurement", 3),
        (22, "white", "by cell", 2),
        (22, "moving", "by measurement", 2),
        (1, "across sites", "covariance", 3),
        (4, "moving", "covariance", 3),
        (5, "everything", "weights", 2),
        (4, "moving", "by measurement", 2),
    ]
]
LOW_RANK = [
    *(
        (row, {"knots": "fixed"})
        for row in product([3], ["none", "everything", "moving"], NOISES, [3])
    ),
    *(
        (row, {"knots": knots})
        for row in product([1, 3], ["none", "by site"], ["weights"], [1])
        for knots in ("fixed", "moving")
    ),
    ((1, "across sites", "covariance", 2), {"knots": "fixed"}),
    ((4, "none", "weights", 1), {"knots": "apart"}),
    ((12, "white", "by measurement", 2), {"knots": "moving"}),
    ((9, "none", "weights", 3), {"knots": "fixed", "serial": True}),
    ((5, "everything", "by cell", 2), {"knots": "moving", "serial": True}),
    ((4, "moving", "by measurement", 3), {"knots": "fixed", "serial": True}),
]


def examples(rows):
    def name(item):
        arguments, options = item[1]
        return "-".join(map(str, [*arguments, *(key for key in options if key != "kind")]))

    return pytest.mark.parametrize("case", list(enumerate(rows)), ids=name, indirect=True)


@pytest.fixture
def case(request):
    seed, (arguments, options) = request.param
    example = Example(*arguments, **options, seed=seed)
    kind = SerialLikelihood if "serial" in options else Likelihood
    assert type(example.likelihood) is (LowRankLikelihood if "knots" in options else kind)
    return example


def is_low_rank(case):
    """That solver adds a jitter of 1e-10, and so keeps fewer digits."""
    return isinstance(case.likelihood, LowRankLikelihood)


@examples(PLAIN + SERIAL + LOW_RANK)
def test_density_gradient_and_precision(case, tolerance=None):
    tolerance = tolerance or (1e-6 if is_low_rank(case) else 1e-8)
    step, slope_tolerance = (1e-5, 1e-4) if is_low_rank(case) else (1e-6, 1e-5)
    likelihood = case.likelihood
    rng = np.random.default_rng(1)
    buffer = likelihood.pack(case.y)
    result = likelihood.solve(case.flat, buffer)
    assert result.value[0] == pytest.approx(case.log_density(), abs=tolerance)

    directions = [rng.normal(size=len(vector)) for vector in case.flat]
    directions[1] = join(
        [random_covariances(rng, t.n_entries // t.size**2, t.size) for t in likelihood.terms]
    )
    if case.noise.n_serial and is_low_rank(case):
        directions[2][-case.noise.n_groups :] = 1  # the groups of a curve share its rate of decay
    gradients = result.by_mean, result.by_covariance, result.by_variance
    for position, direction in enumerate(directions):
        values = []
        for sign in (1, -1):
            flat = list(case.flat)
            flat[position] = flat[position] + sign * step * direction
            values.append(likelihood.log_density(flat, buffer))
        expected = (values[0] - values[1]) / (2 * step)
        slope = gradients[position] @ direction
        assert slope == pytest.approx(expected, rel=slope_tolerance, abs=slope_tolerance)

    columns = rng.normal(size=(len(case.y), 2))
    solved = likelihood.precision_times(case.flat, columns)
    np.testing.assert_allclose(case.covariance @ solved, columns, atol=min(tolerance, 1e-6))


@examples(PLAIN + SERIAL + LOW_RANK)
def test_conditionals_equal_brute_force(case, monkeypatch):
    tolerance = {"atol": 1e-4 if is_low_rank(case) else 1e-8}
    precision = np.linalg.inv(case.covariance)
    pull = precision @ (case.y - case.mean)
    leave_out = conditionals.conditionals_of(case.likelihood, case.y)
    residual, variance = leave_out.points(case.flat)
    np.testing.assert_allclose(residual, pull / np.diag(precision), **tolerance)
    np.testing.assert_allclose(variance, 1 / np.diag(precision), **tolerance)

    def log_densities(label):
        return [case.log_density() - case.log_density(label != k) for k in np.unique(label)]

    experiment = case.noise.experiment
    curves = log_densities(experiment)
    for cost in (0, np.inf) if case.noise.n_serial else (0,):
        monkeypatch.setattr(conditionals, "_ROW_COST", cost)
        np.testing.assert_allclose(leave_out.log_experiments(case.flat), curves, **tolerance)

    # Experiments stand for sites that are finer than the likelihood's.
    finer = conditionals.conditionals_of(case.likelihood, case.y, experiment)
    site = case.site[case.noise.cell]
    for sets, label, densities in (
        (leave_out, site, log_densities(site)),
        (finer, experiment, curves),
    ):
        residual, variance, density = sets.sites(case.flat)
        np.testing.assert_allclose(density, densities, **tolerance)
        for at in label == np.unique(label)[:, None]:
            covariance = np.linalg.inv(precision[np.ix_(at, at)])
            np.testing.assert_allclose(residual[at], covariance @ pull[at], **tolerance)
            np.testing.assert_allclose(variance[at], covariance.diagonal(), **tolerance)


@examples(PLAIN + SERIAL[-2:] + [LOW_RANK[k] for k in (3, 10, 17, 22, 24)])
def test_draws_and_predictions_have_the_dense_moments(case):
    # A draw is affine in the normals, so unit vectors give its covariance exactly.
    count = count_normals(case.likelihood)
    root = case.noise.root()
    normals = np.eye(count + 1, count)
    draws = np.array([draw_measurements(case.likelihood, root, case.flat, z) for z in normals])
    np.testing.assert_allclose(draws[-1], case.mean, atol=1e-10)
    spread = draws[:-1] - case.mean
    np.testing.assert_allclose(spread.T @ spread, case.covariance, atol=1e-8)

    predictor = Predictor(case.noise, case.y, case.site, case.layouts)

    def predict(rng):
        return sum(predictor.draw([{}], case.variances[None], rng))[:, 0]

    counter = UnitNormals(-1)
    mean = predict(counter)
    draws = [predict(UnitNormals(i)) for i in range(counter.used)]
    spread = np.reshape(draws, (-1, len(mean))) - mean
    cross = case.cell_covariance[:, case.noise.cell]
    gain = np.linalg.solve(case.covariance, cross.T).T
    atol = 1e-6 if is_low_rank(case) else 1e-8
    np.testing.assert_allclose(mean, case.cell_mean + gain @ (case.y - case.mean), atol=atol)
    np.testing.assert_allclose(spread.T @ spread, case.cell_covariance - gain @ cross.T, atol=atol)


@pytest.mark.parametrize("options", [{}, {"serial": True}, {"knots": "fixed"}], ids=str)
@pytest.mark.parametrize("outputs", [3, 22])
@pytest.mark.parametrize(
    ("name", "place"), [("means", 0), ("means", 3), ("covariances", 0), ("variances", 0)]
)
def test_nan_rejects_the_point(name, place, outputs, options):
    case = Example(outputs, "moving", "weights", 1, **options)
    getattr(case.flat, name)[place] = np.nan  # the moving loadings begin at 3
    buffer = case.likelihood.pack(case.y)
    assert case.likelihood.log_density(case.flat, buffer) == -np.inf
    with pytest.raises(ValueError, match="zero density"):
        case.likelihood.solve(case.flat, buffer)


@pytest.mark.parametrize(
    ("structure", "order"), [("none", 0), ("by site", 2), ("across sites", 12)]
)
def test_factorised_size_does_not_grow_with_outputs_or_replicates(structure, order):
    assert Example(200, structure, "weights", 3).likelihood.cores.largest_group == order


def test_what_is_stored_and_factorised_grows_no_faster_than_the_curves():
    short, long = (Example(n, "everything", "weights", 2, serial=True) for n in (50, 200))
    assert long.likelihood.cores.largest_group == short.likelihood.cores.largest_group
    sizes = [len(case.likelihood.pack(case.y)) / len(case.y) for case in (short, long)]
    assert sizes[1] < 1.1 * sizes[0]


def test_sites_that_nothing_ties_are_factorised_apart():
    likelihood = Example(4, "none", "weights", 1, knots="apart").likelihood
    assert [tied.size for tied in likelihood.groups] == [2, 2]


@pytest.mark.parametrize("outputs", [1, 3])
def test_columns_in_single_precision_change_little(outputs, monkeypatch):
    monkeypatch.setattr(group, "_LARGE", 0)
    case = Example(outputs, "none", "weights", 3, knots="fixed")
    assert case.likelihood.groups[0].rounded.matrix.dtype == np.float32
    test_conditionals_equal_brute_force(case, monkeypatch)
    test_density_gradient_and_precision(case, 1e-4)


@pytest.mark.parametrize("nu", [1.0, 4.0, 50.0])
@pytest.mark.parametrize(("residual", "sd"), [(0.3, 0.5), (-4, 0.1), (300, 1), (25, 6), (-2, 30)])
def test_gaussian_plus_student_equals_their_convolution(nu, residual, sd):
    predictive = Predictive(*np.array([[residual], [sd**2], [1.0], [nu]], dtype=float))
    grid = np.linspace(-12 * sd, 12 * sd, 20_001)
    pairs = (np.exp(predictive.log_density()), stats.t.pdf), (predictive.cdf(), stats.t.cdf)
    for value, student in pairs:
        integrand = stats.norm.pdf(grid, 0, sd) * student(residual - grid, nu)
        assert value[0] == pytest.approx(integrate.trapezoid(integrand, grid), rel=1e-4, abs=0)


def test_a_moving_loading_on_correlated_blocks():
    rng, site = np.random.default_rng(0), np.array([0, 1, 1, 0])
    basis, root = rng.normal(size=(4, 3)), rng.normal(size=(6, 6))
    term = moving_term(site, 2, 3, 6)
    layout = Layout(lambda v: Moments(None, [root @ root.T], None, [basis]), terms=[term])
    spread = term.spread(root.T, np.tile(basis.ravel(), (6, 1)))
    np.testing.assert_allclose(mean_and_variance(layout, 4, {})[1], np.sum(spread**2, axis=1))
