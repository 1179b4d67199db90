"""Second derivatives through our Ops are right, or raise."""

from functools import cache
from itertools import cycle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError, hessian_vector_product, pushforward
from pytensor.graph import rewrite_graph
from pytensor.graph.traversal import applys_between
from scipy.stats import qmc

import pmcalib as pc
from pmcalib.backend.compiled.interpreter import Interpreter, PassThrough
from pmcalib.backend.compiled.slope import slope
from pmcalib.emulators.basis.aligned_op import AlignedOutputs
from pmcalib.emulators.maps.op import Linearise, WarpTheta
from pmcalib.gp.covariance_op import Covariance, pack_points
from pmcalib.likelihood.op import GaussianDensity
from tests.contracts.pairs import DISCREPANCIES, SITES, SOURCES, free_model, source
from tests.support import assert_same_hessian, curvature

SMOOTH = [name for name in SOURCES if "paper" not in name]
X = np.linspace(0.1, 2, 9)
Y = 1.5 * np.exp(-0.8 * X) + 0.05 * np.sin(7 * X)
# At the second, the simulator's size says nothing of its scale.
POINTS = np.array([[1.4, 0.9, 0.02, 0.3, 0.7], [1e-17, 0.9, 0.02, 0.3, 0.7]])


def hessians(cost, variables, points):
    """By products with each axis, for scalar variables."""
    directions = [v.type() for v in variables]
    run = Interpreter(variables + directions, hessian_vector_product(cost, variables, directions))
    return np.array([[run(*point, *row) for row in np.eye(len(point))] for point in points])


def ops_in(*graphs):
    return {type(node.op) for node in applys_between([], graphs)}


def check_model(model, tolerance=1e-4):
    shapes = Interpreter([], [rv.shape for rv in model.free_RVs])()
    point = {v.name: np.full(s, 0.2) for v, s in zip(model.value_vars, shapes, strict=True)}
    assert_same_hessian(*curvature(model.logp(), model.value_vars, point), tolerance)


@cache
def plain_hessians():
    a, rate, noise, sd, length = free = pt.dscalars(5)
    r = np.sqrt(5) * abs(X - X[:, None]) / length
    covariance = sd**2 * (1 + r + r**2 / 3) * pt.exp(-r) + noise**2 * np.eye(len(X))
    return hessians(pm.logp(pm.MvNormal.dist(a * pt.exp(-X * rate), covariance), Y), free, POINTS)


@pytest.mark.parametrize(
    ("symbolic", "unit", "rate_unit", "origin"),
    [(True, 1e-9, 1e7, 0), (False, 1e8, 1e-8, 0), (True, 1, 1, 1e4), (False, 1, 1, 1e4)],
)
def test_a_hessian_is_that_of_plain_pymc_in_any_units(symbolic, unit, rate_unit, origin):
    def simulate(x, t):
        return origin / 10 + t[0] * np.e ** (-x[:, 0] * (t[1] - origin) / rate_unit)

    bounds = {"a": (-3 * unit, 3 * unit), "rate": (origin, origin + 3 * rate_unit)}
    names = ("a", "rate", "noise_sd", "discrepancy_sd", "discrepancy_lengthscale")
    y, units = origin / 10 + unit * Y, np.array([unit, rate_unit, unit, unit, 1])
    with pm.Model() as model:
        free = [pm.Uniform(f"own_{name}", *bounds.get(name, (0, 1))) for name in names]
        pc.calibration_model(
            pc.Simulator(simulate, bounds=bounds, symbolic=symbolic),
            pc.FieldData(x=X, y=y),
            discrepancy=pc.GaSP(kernel="matern52"),
            priors=dict(zip(names, free, strict=True)),
        )
    found = hessians(pm.logp(model["y"], y), free, POINTS * units + [0, origin, 0, 0, 0])
    found, expected = found * np.outer(units, units), plain_hessians()
    tolerance, not_rate = 1e-6 if symbolic else 1e-3, np.ix_(*[[0, 2, 3, 4]] * 2)
    assert_same_hessian(found[0], expected[0], tolerance)
    assert_same_hessian(found[1][not_rate], expected[1][not_rate], tolerance)


@pytest.mark.parametrize(
    ("name", "discrepancy", "curve"),
    list(zip(SMOOTH, cycle(reversed(DISCREPANCIES)), cycle([True, False, True]))),
)
def test_every_source_and_discrepancy(name, discrepancy, curve):
    check_model(free_model(name, discrepancy, curve), 1e-3)


@pytest.mark.parametrize("name", SMOOTH[:-1])
def test_emulate(name):
    theta = pt.vector("theta", shape=(1,))
    mean, sd = pc.emulate(source(name, True), theta, x=SITES[:2])
    cost = pt.sum(mean**3 + pt.sqrt(sd**2 + 1e-4))
    assert_same_hessian(*curvature(cost, [theta], {"theta": np.array([1.13])}), 1e-3)


@pytest.mark.parametrize(
    ("options", "op"),
    [
        ({"transform": "log"}, Linearise),
        ({"warp": "auto"}, WarpTheta),
        ({"align": "affine"}, AlignedOutputs),
    ],
)
def test_maps(options, op):
    times, t = np.linspace(0, 1, 60), qmc.LatinHypercube(2, rng=0).random(30)

    def pulse(t):
        return 0.2 + np.log(2 + 300 * t[:, 1:]) * np.exp(
            -(((times - 0.45 - 0.1 * t[:, :1]) / 0.15) ** 2)
        )

    runs = pc.Ensemble(t=t, y=pulse(t), index=times)
    off = {"transform": None, "warp": None, "align": None}
    emulator = pc.GPEmulator.fit(runs, progressbar=False, **off | options)
    y = np.random.default_rng(0).normal(pulse(np.array([[0.4, 0.6]])), 0.05)
    model = pc.calibration_model(emulator, pc.FieldData(y=y, index=times))
    assert op in ops_in(model.logp())
    check_model(model, 1e-3)


@pytest.mark.parametrize("point", [(0.0, 1.0), (1e-9, 0.5), (0.999, 0.001), (0.3, 0.6)])
def test_a_simulator_is_not_called_outside_its_bounds(point):
    def simulate(x, t):
        assert np.all((t >= 0) & (t <= 1))
        return np.exp(t[0] * x[:, 0]) * np.sin(1 + t[1])

    simulator = pc.Simulator(simulate, bounds={"a": (0, 1), "b": (0, 1)})
    theta, direction = pt.vector(shape=(2,)), np.array([1.0, 2.0])
    mean = pc.emulate(simulator, theta, x=X)[0]
    found, expected = (
        Interpreter(
            [theta],
            [
                hessian_vector_product((m**2).sum(), theta, direction),
                pushforward(m, theta, direction),
            ],
        )(np.array(point))
        for m in (mean, pt.exp(theta[0] * X) * pt.sin(1 + theta[1]))
    )
    np.testing.assert_allclose(np.concatenate(found), np.concatenate(expected), rtol=1e-4)


def test_slopes_of_entries_with_different_scales_and_noise():
    def function(x):
        rounded = np.float32(np.sin(x[0]))
        return np.array([np.sin(1e4 * x[0]), 1e9 * x[1], 1e-12 * np.exp(x[0]), rounded, 3.0])

    found = slope(function, np.array([0.5, 1e-20]), np.array([1.0, 2.0]), None, 5)
    expected = [1e4 * np.cos(5e3), 2e9, 1e-12 * np.exp(0.5), np.cos(0.5), 0]
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    with pytest.warns(UserWarning, match="too rough"):
        slope(np.random.default_rng(0).normal, np.ones(3), np.ones(3), None, 3)


def test_what_has_no_derivative_raises():
    model = free_model("Simulator", "GaSP", False)
    cost, variable = model.logp(), model.value_vars[0]
    [node] = [n for n in applys_between([], [cost]) if isinstance(n.op, GaussianDensity)]
    for output in node.outputs[1:]:
        with pytest.raises(NullTypeGradError):
            pytensor.grad(cost + output.sum(), variable)
    y = model["y"].type()
    with pytest.raises(NullTypeGradError):
        pytensor.grad(pm.logp(model["y"], y) + y.sum(), y)
    second = pytensor.grad(pytensor.grad(cost, variable).sum(), variable)
    with pytest.raises(NotImplementedError):
        pytensor.grad(second.sum(), variable)


def test_a_compiled_gradient_has_no_marker():
    parameters, buffer = pt.dvector(), pack_points(0, X[:, None])
    gradient = pytensor.grad(Covariance().run(parameters, buffer)[0].sum(), parameters)
    final = rewrite_graph(gradient, include=["canonicalize", "specialize"], clone=True)
    marked = [any(issubclass(op, PassThrough) for op in ops_in(g)) for g in (gradient, final)]
    assert marked == [True, False]
