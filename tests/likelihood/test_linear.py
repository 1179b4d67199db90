"""The linearisation, against exact derivatives and a dense Gaussian."""

import numpy as np
import pytest
from scipy import sparse

from pmcalib.likelihood.layout import Layout, Moments
from pmcalib.likelihood.linear import Coefficients, Gaussian, Mean, UnitSlopes, scale_errors
from tests.likelihood.dense import Example

X = np.linspace(0.1, 1, 5)
CELL = np.array([0, 1, 1, 2, 3, 4, 4])
CASES = {
    "plain": lambda: Example(3, "everything", "covariance", 3),
    "moving": lambda: Example(22, "moving", "by measurement", 3),
    "serial": lambda: Example(9, "everything", "weights", 3, serial=True),
    "low rank": lambda: Example(3, "everything", "weights", 3, knots="fixed"),
}


def part(function, offset=0.0):
    return Layout(
        lambda values: Moments(function(*values["b"])), offset, sparse.eye_array(5).tocsr()
    )


def coefficients(point, low, high):
    return Coefficients(*np.array([point, low, high], float), lambda b: {"b": b})


@pytest.mark.parametrize("point", [(0.7, 2.0), (0.0, 3.0)], ids=["inside", "on the bounds"])
def test_the_jacobian_is_the_exact_one_without_leaving_the_box(point):
    def decay(rate, size):
        assert 0 <= rate <= 2 and 1 <= size <= 3
        return size * np.exp(-rate * X)

    # A huge offset, a huge second part and a part with no mean must cost no digits.
    layouts = [part(decay, 1e15), part(lambda *_: 1e15 * X), Layout(lambda _: Moments())]
    mean = Mean(layouts, CELL)
    by = coefficients(point, (0, 1), (2, 3))
    rate, size = point
    exact = (np.column_stack([-size * X, np.ones(5)]) * np.exp(-rate * X)[:, None])[CELL]
    np.testing.assert_allclose(mean.jacobian(by), exact, rtol=1e-5)
    np.testing.assert_allclose(mean.jacobian(by, mean.best_steps(by)), exact, rtol=1e-5)
    change = mean.changes({"b": point}, [{"b": (1, 2)}])
    np.testing.assert_allclose(change[:, 0], (decay(1, 2) - decay(*point))[CELL])


def test_a_fixed_coefficient_and_a_failed_cell_have_no_slope():
    mean = Mean([part(lambda a, b: np.where(X < 1, a * b * X, np.nan))], CELL)
    found = mean.jacobian(coefficients((1, 2), (0, 2), (3, 2)))
    np.testing.assert_allclose(found, np.outer(2 * X * (X < 1), [1, 0])[CELL])


@pytest.mark.parametrize("name", CASES)
def test_information_score_and_chi_squared_are_the_dense_ones(name):
    case = CASES[name]()
    gaussian = Gaussian(case.likelihood, case.flat)
    jacobian = np.random.default_rng(1).normal(size=(len(case.y), 3))
    precision = np.linalg.inv(case.covariance)
    residual = case.y - case.mean
    np.testing.assert_allclose(gaussian.mean, case.mean)
    information = jacobian.T @ precision @ jacobian
    np.testing.assert_allclose(gaussian.information(jacobian), information, atol=1e-6)
    score = jacobian.T @ precision @ residual
    np.testing.assert_allclose(gaussian.score(jacobian, case.y), score, atol=1e-6)
    chi_squared = gaussian.chi_squared(case.likelihood.pack(case.y))
    assert chi_squared == pytest.approx(residual @ precision @ residual)


@pytest.mark.parametrize("factor", [0.0, 4.0])
def test_one_layouts_errors_are_scaled(factor):
    case = Example(3, "everything", "weights", 3, knots="fixed")
    first = Example(3, "everything", "weights", 3)
    cell = case.noise.cell
    scaled = case.covariance + (factor - 1) * first.cell_covariance[np.ix_(cell, cell)]
    flat = scale_errors(case.likelihood, case.flat, {0: factor})
    found = Gaussian(case.likelihood, flat).solve(scaled)
    np.testing.assert_allclose(found, np.eye(len(cell)), atol=1e-6)


@pytest.mark.parametrize(("structure", "solves"), [("by site", 6), ("across sites", 6 + 4 + 2)])
def test_units_take_few_solves_unless_errors_tie_them(structure, solves):
    class Counted(Gaussian):
        count = 0

        def solve(self, columns):
            self.count += columns.shape[1]
            return super().solve(columns)

    case = Example(3, structure, "weights", 3)
    site = case.site[case.noise.cell]
    rng = np.random.default_rng(1)
    shared = rng.normal(size=(len(site), 2))
    units = [UnitSlopes(site // n, rng.normal(size=len(site)), 4 // n) for n in (1, 2)]
    whole = np.hstack([shared, *(np.eye(u.n_units)[u.unit] * u.slope[:, None] for u in units)])
    gaussian = Counted(case.likelihood, case.flat)
    found = gaussian.information_with_units(shared, units).toarray()
    np.testing.assert_allclose(found, whole.T @ np.linalg.solve(case.covariance, whole), atol=1e-9)
    assert gaussian.count == solves
