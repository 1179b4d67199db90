"""Tapes against PyTensor's own evaluation of the same graphs."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core.runtime import _nrt_python, rtsys
from pytensor.compile.mode import get_mode

from pmcalib.backend.compiled.function import VECTOR, compiled
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.compiled.op import CompiledOp
from pmcalib.backend.compiled.python_call import PythonCall
from pmcalib.backend.tapes.program import Tape
from pmcalib.backend.tapes.taped import Taped
from pmcalib.gp.covariance_op import Covariance, pack_points

EDGES = np.array([-np.inf, -800, -2.5, -1, -1e-20, 0, 1e-20, 0.3, 1, 40, 800, np.inf, np.nan])
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _tapes_on(monkeypatch):
    monkeypatch.delenv("PMCALIB_TAPES", raising=False)


def plainly(inputs, outputs, *values):
    with np.errstate(all="ignore"):
        mode = pytensor.Mode("py", None)
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")(*values)


def check(inputs, outputs, *values):
    """Return how many of the steps are not tapes."""
    run = Taped(inputs, outputs, [np.shape(value) for value in values])
    for found, wanted in zip(run(*values), plainly(inputs, outputs, *values), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-13, atol=1e-300, strict=True)
    return sum(not isinstance(step.function, Tape) for step in run.schedule.steps)


def test_every_scalar_op_agrees_even_at_the_edges():
    a, b = pt.dvectors("a", "b")
    unary = "exp log log1p expm1 sqrt abs sign sigmoid softplus tanh sin cos erf erfc neg sqr"
    outputs = [getattr(pt, name)(a) for name in [*unary.split(), "reciprocal", "log1mexp"]]
    outputs += [a + b + a, a * b * b, a - b, a / b, a**b, pt.maximum(a, b), pt.minimum(a, b)]
    outputs += [pt.clip(a, b, 1.0), pt.gammaln(abs(a) + 0.1), pt.switch(a, b, 2), pt.second(a, b)]
    tests = [a < b, a <= b, a > b, a >= b, pt.eq(a, b), pt.neq(a, b), pt.isnan(a), pt.isinf(a)]
    tests += [(a < b) & (a > 0), (a < b) | (a > 0), ~(a < b)]
    outputs += [test.astype("float64") for test in tests]
    assert not check([a, b], outputs, *(grid.ravel() for grid in np.meshgrid(EDGES, EDGES)))


def test_arrays_are_rearranged_reduced_and_updated():
    m, v = pt.dmatrix(), pt.dvector()
    outputs = [
        m.T[::-1, 1:] * v[:, None],
        m.reshape((2, -1))[:, [0, 4, 4]],
        pt.concatenate([m, m[:, :1] * 2], axis=1),
        pt.stack([v[0], v[-1], 3.0]),
        pt.broadcast_to(v, (m.shape[0], 4)) + 1,
        *(f(m, axis=axis) for f in (pt.sum, pt.prod, pt.max) for axis in (None, 0, 1)),
        pt.switch(pt.all(m > -9) & pt.any(v > 9), v, -v),
        v[[0, 2, 0]].inc(m[:, 0]),
        m[1:, 2].set(v[0]),
        m @ m.T,
        pt.diagonal(m),
        *pt.split(v, [1, 3], n_splits=2),
        v[:0] + 1,
        v * v.shape[0],
    ]
    assert not check([m, v], outputs, RNG.normal(size=(3, 4)), RNG.normal(size=4))


def test_other_nodes_stay_between_tapes():
    v, count = pt.dvector(), pt.lscalar()
    double = PythonCall(lambda x: [2 * x], [(3,)])
    outputs = [
        pt.exp(double(pt.sin(v))).sum() + v,
        pt.psi(v**2 + 1) * v,
        v[count] * count // 2,
        v[v > 0].sum() * v,
        (7 * v).astype("int64") + 1,
        v.astype("float32") * np.float32(3),
    ]
    assert check([v, count], outputs, np.array([0.3, -1.1, 2.0]), np.array(1))


def test_rows_together_give_what_each_gives_alone():
    v, s = pt.dvector(), pt.dscalar()
    buffer, fixed = pack_points(1, RNG.random((5, 2))), pt.constant(np.arange(3.0))
    matrix = Covariance().run(pt.exp(v), buffer)[0]
    black_box = PythonCall(lambda x: [x[::-1], x.sum()], [(3,), ()])
    rows = RNG.normal(size=(7, 3)), RNG.normal(size=7)
    for outputs in ([matrix * s, v, fixed], [matrix.sum() * own for own in black_box(v * s)]):
        found = Taped([v, s], outputs, [(3,), ()]).each(*rows)
        wanted = zip(*map(Interpreter([v, s], outputs), *rows), strict=True)
        for own, other in zip(found, wanted, strict=True):
            np.testing.assert_allclose(own, np.array(other), rtol=1e-13, strict=True)


def test_a_failed_parameter_check_gives_no_density():
    sd = pt.dscalar()
    run = Taped([sd], [pm.logp(pm.Normal.dist(0, sd), 1.0)], [()])
    assert run.each(np.array([-1.0, 1.0]))[0] == pytest.approx([-np.inf, -1.4189385332])
    assert run.is_one_tape


def test_a_compiled_graph_is_one_tape_that_pickles_and_frees_its_memory():
    v = pt.tensor(shape=(3,))
    matrix = Covariance().run(pt.exp(v[::-1]), pack_points(1, RNG.random((12, 2))))[0]
    cost = pt.log(matrix[5:40].sum()) + v @ v
    outputs, at = [cost, pt.grad(cost, v), matrix], np.array([0.1, 9, -0.2, 9, 0.4])[::2]
    function = pytensor.function([v], outputs, mode="NUMBA")
    assert len(function.maker.fgraph.apply_nodes) == 1
    for own in (function, pickle.loads(pickle.dumps(function))):
        for found, wanted in zip(own(at), plainly([v], outputs, at), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-12)
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        function(at)
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert after.mi_alloc - before.mi_alloc == after.mi_free - before.mi_free > 0


@compiled(VECTOR)
def _fickle(v):
    return (np.ones(2 if v[0] < 1 else 1),)


class Fickle(CompiledOp):
    function, ranks = _fickle, (1,)


def test_a_result_or_input_of_another_size_raises():
    v = pt.tensor(shape=(2,))
    output = Fickle()(v).sum()
    function = pytensor.function([v], output, mode="NUMBA", trust_input=True)
    for run in (function, Taped([v], [output], [(2,)])):
        assert np.ravel(run(np.zeros(2))) == 2
        for value in (np.ones(2), np.zeros(3)):
            with pytest.raises((RuntimeError, ValueError), match="shape"):
                run(value)


def test_graphs_without_our_ops_are_left_alone():
    v = pt.tensor(shape=(2,))
    graph = pytensor.graph.FunctionGraph([v], [pt.exp(v).sum()])
    get_mode("NUMBA").optimizer.rewrite(graph)
    assert not any(hasattr(node.op, "tape") for node in graph.apply_nodes)


BIG = 2**60 + 1  # no float64 holds it
DTYPES = ["bool", "int8", "uint8", "int32", "int64", "uint64", "float32", "float64", "complex128"]


def nodes_of_every_kind(v, z):
    """Each kind of node that a tape knows, on a vector `v` of any type and a float64 `z`."""
    outputs = [
        v[::-1],
        pt.concatenate([v, v[:1]]),
        pt.stack([v[1], v[0]]),
        pt.broadcast_to(v, (2, 3)),
        pt.second(z, v),
        pt.switch(z > 0, v, v[::-1]),
        pt.eq(v, v[::-1]),
        v + v,
        v * v,
        v.sum(),
        v.prod(),
        pt.dot(v[None], v[:, None]),
        v[0].set(v[1]),
    ]
    if not v.dtype.startswith("complex"):
        outputs += [v < v[::-1], v.max(), pt.maximum(v, v[::-1]), pt.clip(v, v[1], v[0])]
        outputs += [v.astype("float32"), v.astype("int8"), v.astype("bool"), v.all(), v * z]
    if v.dtype.startswith("float"):
        outputs += [pt.log1mexp(-v).astype("float64"), pt.exp(-v).astype("float64")]
    return outputs


@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_no_node_of_any_type_changes_its_value(dtype, constant):
    kind = np.dtype(dtype).kind
    if kind in "iu":
        top = min(np.iinfo(dtype).max, BIG)
        values = np.array([top, 3, top - 1], dtype)
    else:
        values = np.array([0.1, 0.7, 3 + 1j if kind == "c" else 3], dtype)
    z = pt.tensor(shape=(3,))
    given = pt.tensor(shape=(3,), dtype=dtype)
    v = pt.switch(z > -9, values, values[::-1]) if constant else given
    outputs = nodes_of_every_kind(v, z)
    at = (values, np.array([1.0, -1.0, 2.0]))
    run = Taped([given, z], outputs, [(3,), (3,)])
    for taped, plain in zip(run(*at), plainly([given, z], outputs, *at), strict=True):
        if plain.dtype.kind in "biu":
            np.testing.assert_array_equal(taped, plain, strict=True)
        else:
            np.testing.assert_allclose(taped, plain, rtol=1e-14, strict=True)


def test_integer_nodes_beside_a_compiled_op_keep_their_values():
    z = pt.tensor(shape=(2,))
    stamps = pt.tensor(shape=(2,), dtype="int64")
    signs = z > 0
    outputs = [
        pt.switch(signs, np.int64(BIG), np.int64(0)),
        1.0 * pt.dot(signs[None], signs[:, None]),
        pt.eq(stamps[0], stamps[1]),
        Covariance().run(z, pack_points(1, np.eye(1)))[0],
    ]
    function = pytensor.function([z, stamps], outputs, mode="NUMBA")
    results = function(np.ones(2), [BIG, BIG - 1])
    assert [result.tolist() for result in results[:3]] == [[BIG, BIG], [[1.0]], False]
