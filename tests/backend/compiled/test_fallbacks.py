"""Each test changes an internal of another library that we rely on. Results must stay right."""

import inspect
import subprocess
import sys
import textwrap

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core import codegen
from pytensor.scalar.basic import Exp

from pmcalib.backend.compiled.blas import dot
from pmcalib.backend.compiled.function import VECTOR, Compiled
from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.compiled.op import CompiledOp


def uncached():
    """A compiled function with no source file, so that it is always compiled afresh."""
    scope = {"__name__": __name__, "dot": dot}
    exec("def scale(v): return (v * dot(v, v, len(v)),)", scope)
    return Compiled(scope["scale"], (VECTOR,))


def test_numba_renames_the_method_that_we_patch(monkeypatch):
    library, old, scope = codegen.CPUCodeLibrary, "_optimize_final_module", {}
    source = textwrap.dedent(inspect.getsource(library.finalize))
    assert old in source, "the patch no longer takes effect"
    exec(source.replace(old, "_renamed"), vars(codegen), scope)
    monkeypatch.setattr(library, "finalize", scope["finalize"])
    monkeypatch.setattr(library, "_renamed", getattr(library, old), raising=False)
    monkeypatch.delattr(library, old)
    assert uncached()(np.array([1.0, 2.0]))[0].tolist() == [5, 10]


def test_numba_hides_what_linking_needs(monkeypatch):
    class Scale(CompiledOp):
        function, ranks = uncached(), (1,)

    monkeypatch.setitem(globals(), "scale", Scale.function)  # it is pickled by name
    Scale().run(np.ones(2))
    [(arguments, result)] = Scale.function._compiled.overloads.items()
    Scale.function._compiled.overloads[arguments] = result._replace(fndesc=None)
    with pytest.raises(AttributeError):
        Scale.function.link()
    x = pt.dvector()
    assert pytensor.function([x], Scale()(x[::-1]), mode="NUMBA")([1, 2]).tolist() == [10, 5]


@pytest.mark.parametrize("spec", [None, ("exp", 1), ("moved.exp", 1, 1), ("renamed", 1, 1)])
def test_pytensor_changes_how_an_op_names_its_numpy_function(spec):
    class Changed(Exp):
        nfunc_spec = spec

    x = pt.dvector()
    op = pt.elemwise.Elemwise(Changed())
    op.nfunc_spec = ("exp", 1, 1)  # PyTensor itself still knows
    [found] = Interpreter([x], [op(2 * x).sum()])(np.array([0.0, 1.0]))
    assert found == pytest.approx(1 + np.exp(2))


CHANGES = """
import ctypes
from unittest.mock import patch
from llvmlite import binding
import numba, numpy as np, scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

class Renamed:
    scipy_openblas_get_parallel = staticmethod(lambda: 1)

for change in (
    patch.object(ctypes, "CDLL", return_value=object()),
    patch.object(ctypes, "CDLL", side_effect=OSError),
    patch.object(binding, "create_mcjit_compiler", None),
    patch.object(binding, "parse_assembly", side_effect=RuntimeError),
    patch.object(ctypes, "CDLL", return_value=Renamed()),
):
    with change:
        import pmcalib.backend.runtime.serial_blas as serial_blas
        assert serial_blas._compile() is None

with threadpool_limits(2, "blas"), serial_blas.one_blas_thread():
    print(max([1, *(lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas")]))

from pmcalib.backend.compiled.function import VECTOR, compiled

@compiled(VECTOR)
def double(v):
    return (2 * v,)

call, _ = double.link()
print(serial_blas.STEP, numba.njit(lambda v: call((v,)))(np.ones(1))[0])
"""


def test_openblas_or_llvmlite_changes_before_we_are_imported():
    output = subprocess.check_output([sys.executable, "-c", CHANGES], text=True)
    assert output.split() == ["1", "None", "[2.]"]
