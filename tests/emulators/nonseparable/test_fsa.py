"""The nonseparable emulator's algebra against the paper's formulas, written out densely."""

import numpy as np
import pytest

from pmcalib.emulators.nonseparable.algebra.correlation import Correlation
from pmcalib.emulators.nonseparable.algebra.full_scale import KNOT_JITTER, FullScale
from pmcalib.emulators.nonseparable.algebra.kronecker import Kronecker, Lattice
from pmcalib.emulators.nonseparable.algebra.matrix_normal import all_points
from pmcalib.emulators.nonseparable.algebra.partition import (
    Partition,
    choose_blocks,
    choose_knots,
    count_blocks,
)

# Two inputs, two space coordinates and time.
GROUPS = {
    "input_time": [0, 0, 1, 1, 1],
    "input_space": [1, 1, 0, 0, 0],
    "three_way": [0, 0, 1, 1, 2],
    "matern": [0] * 5,
    "squared_exponential": [0] * 5,
}
KERNELS = [
    ("input_time", 0.5),
    ("input_time", np.inf),
    ("input_space", 0.5),
    ("input_space", 2.5),
    ("three_way", 0.5),
    ("matern", 1.5),
    ("squared_exponential", np.inf),
]
CASES = [(*kernel, "fsa") for kernel in KERNELS]
CASES += [(*kernel, "kronecker") for kernel in KERNELS if kernel[0] != "matern"]
CASES += [("input_time", 1.5, "one block"), ("input_time", 1.5, "exact")]


def paper(c, a, b):
    """Equations 3, 4, 16 and 17."""
    p, gaps = c.values, (a[:, None] - b) / c.values["lengthscale"]
    h, u, v = (np.linalg.norm(gaps[..., c.groups == g], axis=-1) for g in range(3))
    k = np.bincount(c.groups)
    if c.family == "three_way":
        beta, alpha, scale, gamma = (p[n] for n in ("interaction", "exponent", "scale", "power"))
        psi4 = scale[3] * v ** (2 * alpha[3]) + 1
        psi1 = scale[0] * (u**2 / psi4 ** beta[3]) ** alpha[0] + 1
        psi2, psi3 = scale[1] * v ** (2 * alpha[1]) + 1, scale[2] * h ** (2 * alpha[2]) + 1
        front = psi1 ** (-beta[0] * k[0] / 2) * psi2 ** (-beta[1] * k[1] / 2)
        front *= psi3 ** (-beta[2] / 2) * psi4 ** (-beta[3] * k[1] / 2)
        parts = zip((h, u, v), (psi1, psi2, psi3), beta, gamma, strict=False)
        return front * np.exp(-sum(d ** (2 * g) / psi ** (e * g) for d, psi, e, g in parts))
    psi = u ** (2 * p.get("exponent", 1)) + 1
    r = h / psi ** (p.get("interaction", 0) / 2)
    if c.smoothness == np.inf:
        return np.exp(-(r**2)) / psi ** max(1, k[0] / 2)
    s = np.sqrt(2 * c.smoothness) * r
    return (
        {0.5: 1, 1.5: 1 + s, 2.5: 1 + s + s**2 / 3}[c.smoothness] * np.exp(-s) / psi ** (k[0] / 2)
    )


class Case:
    """A small problem, its fast solver, and the same GP with dense matrices."""

    def __init__(self, family, smoothness, method):
        self.rng = rng = np.random.default_rng(1)
        c = Correlation.start(family, smoothness, np.array(GROUPS[family]))
        c = c.at(np.append(rng.uniform(0.3, 0.95, len(c.vector) - 1), 1e-4))
        self.c, self.method = c.separated() if method == "kronecker" else c, method
        self.runs = rng.random((9, 2))
        space = all_points(rng.random((2, 1)), rng.random((2, 1)))
        self.positions = rng.permutation(all_points(space, rng.random((3, 1))))
        self.points = all_points(self.runs, self.positions)
        self.y = np.sin(self.points @ rng.normal(0, 2, (5, 3)))
        self.partition = Partition.exact(5)
        if method in ("fsa", "one block"):
            knots = np.vstack([choose_knots(self.runs, self.positions, 8, rng), rng.random((4, 5))])
            count = 5 if method == "fsa" else 1
            self.partition = choose_blocks(
                self.runs, self.positions, np.ones(5), count, knots, rng, whole=False
            )
        self.solver = self.solve(self.c)

    def terms(self, points):
        return np.column_stack([np.ones(len(points)), points[:, 0], points[:, 4]])

    def solve(self, c):
        values = np.hstack([self.terms(self.points), self.y])
        if self.method == "kronecker":
            return Kronecker(c, Lattice.find(self.c, self.runs, self.positions), values, 3)
        return FullScale(c, self.runs, self.positions, values, 3, self.partition)

    def correlation(self, a, b):
        if self.method != "fsa":
            return paper(self.c, a, b)
        knots, block = self.partition.knots, self.partition.assign
        inner = paper(self.c, knots, knots) + KNOT_JITTER * np.eye(len(knots))
        low_rank = paper(self.c, a, knots) @ np.linalg.solve(inner, paper(self.c, knots, b))
        return np.where(block(a)[:, None] == block(b), paper(self.c, a, b), low_rank)

    def dense(self, new, rows=slice(None)):
        """Equation 11, and equations 12 and 13 with the coefficients integrated out."""
        x, y = self.points[rows], self.y[rows]
        matrix, h = self.correlation(x, x) + self.c.nugget * np.eye(len(x)), self.terms(x)
        inverse = np.linalg.inv(matrix)
        gram = h.T @ inverse @ h
        coefficients = np.linalg.solve(gram, h.T @ inverse @ y)
        residual = y - h @ coefficients
        dets = [np.linalg.slogdet(m)[1] for m in (matrix, gram, residual.T @ inverse @ residual)]
        cross = self.correlation(new, x)
        gap = self.terms(new) - cross @ inverse @ h
        covariance = self.correlation(new, new) + self.c.nugget * np.eye(len(new))
        covariance += gap @ np.linalg.solve(gram, gap.T) - cross @ inverse @ cross.T
        mean = self.terms(new) @ coefficients + cross @ inverse @ residual
        return -np.dot([3, 3, len(x) - 3], dets) / 2, mean, covariance, coefficients


@pytest.fixture(scope="module", params=CASES, ids=str)
def case(request):
    return Case(*request.param)


def close(a, b):
    np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-8)


def test_correlation_is_the_papers_and_is_valid(case):
    points = np.vstack([case.points, 5 * case.rng.random((100, 5))])
    matrix = case.c.between(points, points)
    np.testing.assert_allclose(matrix, paper(case.c, points, points), rtol=1e-11, atol=1e-15)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


def test_density_and_predictions_equal_the_dense_form(case):
    runs = np.vstack([case.rng.random((4, 2)), case.runs[:1]])
    positions = np.vstack([case.rng.random((2, 3)), case.positions[:2]])
    new, solver = all_points(runs, positions), case.solver
    value, mean, covariance, coefficients = case.dense(new)
    assert solver.log_likelihood == pytest.approx(value, rel=0, abs=1e-8)
    close(solver.regression.coefficients[-3:], coefficients)
    found = solver.predict(runs, positions, case.terms(new))
    close(found[0], mean)
    close(found[1], np.diag(covariance))
    found = solver.joint(new)(new, case.terms(new))
    close(found[0], mean)
    close(found[1], covariance)
    smooth = (covariance - case.c.nugget * np.eye(len(new))).reshape(5, 4, 5, 4)
    close(
        solver.average_variance(runs, positions, case.terms(new)), np.einsum("ajbj->j", smooth) / 25
    )


def test_gradient_by_the_hyperparameters(case):
    vector, gradient = case.c.vector, case.solver.gradient()
    names = [name for name, value in case.c.values.items() for _ in value]
    for i, step in enumerate(np.diag(np.append(1e-4 * vector[:-1], 1e-7))):
        if names[i] not in case.c.fixed:
            up, down = (case.solve(case.c.at(vector + s)).log_likelihood for s in (step, -step))
            assert gradient[i] == pytest.approx((up - down) / (2 * step[i]), rel=1e-4, abs=1e-4)


def test_gradient_by_a_shift_of_the_inputs(case):
    new = all_points(case.rng.random((2, 2)), case.positions[:4])[1:]
    moments, terms = case.solver.joint(new), case.terms(new)
    weights = case.rng.normal(size=(7, 3)), case.rng.normal(size=(7, 7))

    def slope(shift, change):
        up, down = (moments(new + s * shift, terms + s * change) for s in (1e-5, -1e-5))
        return sum(np.sum(w * (up[k] - down[k])) for k, w in enumerate(weights)) / 2e-5

    by_shift, by_terms = moments(new, terms)[2](*weights)
    np.testing.assert_allclose(by_shift[:2], [slope(e, 0) for e in np.eye(5)[:2]], rtol=1e-5)
    change = case.rng.normal(size=terms.shape)
    assert np.sum(by_terms * change) == pytest.approx(slope(0, change), rel=1e-6)


def test_leaving_runs_out_equals_dropping_them(case):
    folds = [np.array([2]), np.array([0, 5, 8])]
    for runs, (residual, variance) in zip(folds, case.solver.leave_out(folds), strict=True):
        left = np.repeat(np.isin(np.arange(9), runs), 12)
        _, mean, covariance, _ = case.dense(case.points[left], ~left)
        close(residual, case.y[left] - mean)
        close(variance, np.diag(covariance))


def test_a_lattice_splits_as_far_as_the_correlation_and_the_grid_allow():
    def shape(family, smoothness, rows=slice(None), separable=True):
        case = Case(family, smoothness, "exact")
        c = case.c.separated() if separable else case.c
        found = Lattice.find(c, case.runs, case.positions[rows])
        return found and found.shape

    assert shape("squared_exponential", np.inf) == (9, 2, 2, 3)
    assert shape("three_way", 0.5) == (9, 4, 3)
    assert shape("input_time", np.inf) == shape("input_space", 0.5) == (9, 12)
    assert shape("squared_exponential", np.inf, slice(11)) == (9, 11)
    assert shape("matern", 1.5) is shape("input_time", np.inf, separable=False) is None


@pytest.mark.parametrize(("n_runs", "n_positions"), [(24, 1024), (200, 50), (600, 10), (5000, 1)])
def test_default_blocks_stay_small(n_runs, n_positions):
    rng = np.random.default_rng(0)
    runs, positions = rng.random((n_runs, 3)), np.linspace(0, 1, n_positions)[:, None]
    knots, count = choose_knots(runs, positions, 30, rng), count_blocks(n_runs, n_positions)
    partition = choose_blocks(runs, positions, np.ones(4), count, knots, rng, whole=n_runs < 256)
    sizes = np.bincount(partition.assign(all_points(runs, positions)))
    assert len(np.unique(knots, axis=0)) == 30
    assert len(sizes) == count
    assert 0 < sizes.min() <= sizes.max() <= 1000
