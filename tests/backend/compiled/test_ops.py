"""The core's Ops: value, gradient, type checks, and agreement between the back ends."""

import itertools
import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import rewrite_graph, vectorize_graph
from pytensor.graph.traversal import applys_between, explicit_graph_inputs

import pmcalib as pc
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.compiled.join import join
from pmcalib.emulators.basis.moving_op import MovingGP, pack_runs
from pmcalib.emulators.kriging.gp import KrigingGP
from pmcalib.emulators.kriging.op import Pairs, krige, pack_gps
from pmcalib.emulators.maps.placement import Placement
from pmcalib.gp.conditioning import condition
from pmcalib.gp.covariance_op import Covariance, pack_points
from pmcalib.gp.process import Process
from pmcalib.likelihood.op import GaussianDensity
from tests.gp.test_kernels import CODES, plain_correlation


def components(runs=70, nugget=1e-3):
    rng = np.random.default_rng(0)
    points = rng.random((runs, 3))
    processes = [Process(code, 1.9, rng.uniform(0.5, 2, 3), nugget, 1.7) for code in CODES]
    y = np.sin(3 * points @ rng.normal(size=(3, 4)))
    return [condition(p, points, column) for p, column in zip(processes, y.T, strict=True)], y


def check_gradient(function, point):
    """`function` works on tensors and on arrays, and returns a scalar."""
    variable = pt.dvector()
    [gradient] = Interpreter([variable], [pytensor.grad(function(variable), variable)])(point)
    steps = 1e-6 * np.eye(len(point))
    expected = [(function(point + step) - function(point - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("code", CODES)
def test_covariance(code):
    rng = np.random.default_rng(4)
    points, parameters, weights = rng.random((6, 2)), np.array([1.5, 0.4, 2.0]), rng.normal(size=36)
    buffer = pack_points(code, points)
    expected = 1.5**2 * plain_correlation(code, 1 / parameters[1:], points, points)
    np.testing.assert_allclose(Covariance().run(parameters, buffer)[0], expected.ravel())
    check_gradient(lambda p: (Covariance().run(p, buffer)[0] * weights).sum(), parameters)


def test_numba_agrees_with_python_and_needs_no_object_mode():
    # PyTensor warns when it falls back to object mode, and warnings are errors here.
    whole, y = components()
    sites, theta = np.array([[0.2], [0.5], [0.9]]), pt.dvector()
    gps = [KrigingGP.with_known_mean(gp) for gp in whole]
    buffer = pack_gps(gps, Placement(sites, np.zeros((1, 2)), np.ravel), Pairs.one_output(3))
    mean, covariance, _ = krige(theta[::-1], buffer)
    moving = MovingGP().run(
        theta, pack_runs([c.process for c in whole], whole[0].points, y, 10, sites)
    )
    outputs = [mean, covariance, pytensor.grad(mean.sum() + covariance.sum(), theta), *moving]
    compiled = pickle.loads(pickle.dumps(pytensor.function([theta], outputs, mode="NUMBA")))
    plain = pytensor.function([theta], outputs, mode="FAST_COMPILE")
    for a, b in zip(compiled([0.3, 0.6]), plain([0.3, 0.6]), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


def test_the_moving_neighbourhood_offers_no_gradient():
    whole, y = components()
    theta = pt.dvector()
    buffer = pack_runs([c.process for c in whole], whole[0].points, y, 10, np.ones((1, 1)))
    with pytest.raises(NotImplementedError):
        pytensor.grad(MovingGP().run(theta, buffer)[0].sum(), theta)


@pytest.mark.parametrize("theta", [pt.fvector(), pt.dmatrix()])
def test_an_op_checks_dtype_and_rank(theta):
    with pytest.raises(TypeError, match="must be float64 with 1 dim"):
        Covariance()(theta, pt.lvector())


def test_the_interpreter_agrees_with_pytensor():
    x = pt.dvector()
    steps = pytensor.scan(
        lambda v, total: total * v, x, outputs_info=pt.ones((), "float64"), return_updates=False
    )
    matrix = pt.outer(x, x) + pt.eye(3)
    cost = pt.switch(x > 0, pt.gammaln(abs(x)), pt.softplus(x) / 2).sum() + steps[-1]
    cost += pt.linalg.solve(matrix, x[::-1]).max() + pt.erf(x[0]) ** 2 + (x > 0).mean()
    outputs = [cost, pytensor.grad(cost, x)]
    point = np.array([0.3, -1.2, 2.0])
    expected = pytensor.function([x], outputs, mode="FAST_COMPILE")(point)
    for a, b in zip(Interpreter([x], outputs)(point), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


@pytest.mark.parametrize("known", list(itertools.product([False, True], repeat=3)))
def test_join_has_the_gradient_of_concatenation(known):
    values = [np.array([1.0, 2.0]), np.array([3.0]), np.array([4.0, 5.0, 6.0])]
    pieces = [pt.vector(shape=(len(v) if k else None,)) for v, k in zip(values, known, strict=True)]
    joined = join([pieces[0], np.ones((1, 2)), *pieces[1:]])
    gradients = pytensor.grad((joined * np.arange(8.0)).sum(), pieces)
    found = Interpreter(pieces, [joined, *gradients])(*values)
    assert [a.tolist() for a in found] == [[1, 2, 1, 1, 3, 4, 5, 6], [0, 1], [4], [5, 6, 7]]


def test_a_graph_without_a_gradient_skips_it_and_can_still_be_differentiated():
    simulator = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"a": (0, 2)}, symbolic=True)
    field = pc.FieldData(x=[1.0, 2, 3, 4], y=[1.1, 2.3, 2.8, 4.4])
    model = pc.calibration_model(simulator, field, discrepancy=pc.GaSP())
    whole = model.logp()
    short = rewrite_graph(whole, include=["canonicalize", "specialize"], clone=True)
    [node] = [n for n in applys_between([], [short]) if isinstance(n.op, GaussianDensity)]
    assert node.inputs[-1].data.tolist() == [0]
    point, results = model.initial_point(), []
    for graph in (whole, short):
        inputs = sorted(explicit_graph_inputs(graph), key=str)
        run = Interpreter(inputs, [graph, *pytensor.grad(graph, inputs)])
        results.append(join(run(*(point[v.name] + 0.3 for v in inputs))))
    np.testing.assert_allclose(*results)


def test_a_vectorised_density_has_the_gradient_of_each_row():
    simulator = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"a": (0, 2)}, symbolic=True)
    field = pc.FieldData(x=[1.0, 2, 3], y=[1.1, 2.3, 2.8], noise_sd=0.5)
    likelihood = pc.calibration_model(simulator, field)["y"].owner.op.likelihood
    row, rows = pt.dvector(), pt.dmatrix()
    mean = join([row, np.array([3.0]), pt.zeros(0)])
    arrays = np.empty(0), np.ones(1), likelihood.pack(field._core.y), np.ones(1, dtype=int)
    density = vectorize_graph(GaussianDensity().run(mean, *arrays)[0][0], {row: rows})
    values = np.array([[1.0, 2.0], [0.5, 2.5]])
    gradient = pytensor.function([rows], pytensor.grad(density.sum(), rows), mode="FAST_COMPILE")
    np.testing.assert_allclose(gradient(values), ([1.1, 2.3] - values) / 0.25)
