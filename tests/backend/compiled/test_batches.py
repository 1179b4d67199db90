"""A batch of our Ops compiles without PyTensor's object mode, whose warning is an error here."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import vectorize_graph
from scipy import stats

import pmcalib as pc
from pmcalib.backend.compiled.function import MATRIX, VECTOR, compiled
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.python_call import PythonGradient


@compiled(VECTOR, VECTOR)
def _outer(a, b):
    product = np.empty((len(a), len(b)))
    for i in range(len(a)):
        for j in range(len(b)):
            product[i, j] = np.exp(a[i]) * b[j]
    unused = np.empty(1)
    unused[0] = 0.0
    return product, unused


@compiled(VECTOR, VECTOR, MATRIX, MATRIX, VECTOR)
def _outer_gradient(a, b, product, by_product, by_unused):
    by_a = np.empty(len(a))
    for i in range(len(a)):
        by_a[i] = by_unused[0]
        for j in range(len(b)):
            by_a[i] += by_product[i, j] * product[i, j]
    return (by_a,)


class Outer(CompiledOp):
    function = _outer
    ranks = (2, 1)
    n_differentiable = (1, 2)
    gradient_function = _outer_gradient
    saved = (0,)


def test_a_batch_with_two_axes_broadcasts_and_has_gradients_taken_before_or_after():
    a = pt.dvector()
    b = pt.dvector()
    many_a = pt.tensor(shape=(None, 1, None))
    many_b = pt.dmatrix()
    # The cost is half the sum of the squares, so the product is its own cotangent.
    product = Outer().run(a, b)[0]
    gradient = pt.grad(None, a, known_grads={product: product})
    products, before = vectorize_graph([product, gradient], {a: many_a, b: many_b})
    after = pt.grad(None, many_a, known_grads={products: products})
    function = pytensor.function([many_a, many_b], [products, before, after], mode="NUMBA")
    rng = np.random.default_rng(0)
    for n_a, n_b in ((2, 5), (4, 1)):
        at_a = rng.normal(size=(3, 1, n_a))
        at_b = rng.normal(size=(2, n_b))
        outer = np.exp(at_a)[..., None] * at_b[:, None]
        slopes = np.sum(outer**2, axis=-1)
        expected = outer, slopes, slopes.sum(axis=1, keepdims=True)
        for result, wanted in zip(function(at_a, at_b), expected, strict=True):
            np.testing.assert_allclose(result, wanted, rtol=1e-12, strict=True)


def test_a_batch_of_python_calls_whose_shapes_are_unknown():
    def squares(vector):
        return vector**2, lambda cotangent: 2 * vector * cotangent

    row = pt.dvector()
    rows = pt.dmatrix()
    [value] = PythonGradient(squares, 3, [(None,)]).run(row)
    outputs = vectorize_graph([value, pt.grad(value.sum(), row)], {row: rows})
    at = np.arange(6.0).reshape(2, 3)
    np.testing.assert_array_equal(pytensor.function([rows], outputs, "NUMBA")(at), [at**2, 2 * at])


def test_a_batched_density_and_its_gradient():
    x = np.linspace(0.1, 1, 5)
    y = 2 * x + 0.05 * np.sin(40 * x)
    simulator = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"a": (0, 4)}, symbolic=True)
    model = pc.calibration_model(simulator, pc.FieldData(x=x, y=y, noise_sd=0.1))
    [value] = model.value_vars
    [theta] = model.replace_rvs_by_values([model["theta"]])
    many = pt.tensor(shape=(None, 1))
    slope = pt.grad(theta[0], value)
    outputs = vectorize_graph([theta, slope, model.datalogp], {value: many})
    outputs.append(pt.grad(outputs[-1].sum(), many))
    function = pytensor.function([many], outputs, mode="NUMBA")
    thetas, slopes, density, gradient = function([[-1.0], [0.2], [1.5]])
    np.testing.assert_allclose(density, stats.norm.logpdf(y, thetas * x, 0.1).sum(axis=1))
    np.testing.assert_allclose(gradient, slopes * ((y - thetas * x) @ x[:, None]) / 0.01)
