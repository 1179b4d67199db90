"""Tapes can be turned off, and turn themselves off if Numba has changed. Results stay the same."""

import logging
from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from llvmlite import ir
from numba.core import callconv, datamodel
from pytensor.compile import get_mode

import pmcalib as pc
from pmcalib.backend.tapes import program, switch
from pmcalib.backend.tapes.op import Play
from pmcalib.backend.tapes.taped import Taped
from pmcalib.gp.covariance_op import Covariance, pack_points
from tests.support import posterior_at

X = np.linspace(0.1, 1, 6)


@pytest.fixture
def played(monkeypatch):
    """Tapes as in a new process. The list gains an item whenever one becomes machine words."""
    monkeypatch.delenv("PMCALIB_TAPES", raising=False)
    monkeypatch.setattr(switch, "_passes_self_test", cache(switch._passes_self_test.__wrapped__))
    tapes = []
    assemble = program.EncodedTape
    monkeypatch.setattr(program, "EncodedTape", lambda tape: tapes.append(tape) or assemble(tape))
    return tapes


def calibrate():
    simulator = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"a": (0, 4)}, symbolic=True)
    field = pc.FieldData(x=X, y=2 * X + 0.05 * np.sin(40 * X), noise_sd=0.05)
    model = pc.calibration_model(simulator, field)
    idata = posterior_at(model, draws=200, theta=[2.05])
    pc.compute_log_likelihood(idata, model=model)
    prediction = pc.predict(idata, model=model, x=[0.3, 2.0], random_seed=0)
    mode = pc.fit_map(model).posterior["theta"]
    return mode, idata.log_likelihood["y"], prediction["reality"]


def small_graph():
    vector = pt.tensor(shape=(2,))
    return vector, Covariance().run(vector, pack_points(1, X[:, None]))[0].sum()


def test_the_switch_stops_every_tape_and_changes_no_result(played, monkeypatch):
    monkeypatch.setenv("PMCALIB_TAPES", "0")
    plain = calibrate()
    assert not played
    monkeypatch.setenv("PMCALIB_TAPES", "1")
    for taped, expected in zip(calibrate(), plain, strict=True):
        np.testing.assert_allclose(taped, expected, rtol=1e-6)
    assert played


def test_either_switch_keeps_tapes_out_of_a_compiled_graph(played, monkeypatch):
    vector, total = small_graph()

    def evaluate(mode):
        function = pytensor.function([vector], total, mode=mode)
        has_tape = any(isinstance(node.op, Play) for node in function.maker.fgraph.apply_nodes)
        return has_tape, function([1.5, 0.4])

    has_tape, value = evaluate("NUMBA")
    assert has_tape
    assert evaluate(get_mode("NUMBA").excluding("pmcalib_tapes")) == (False, pytest.approx(value))
    monkeypatch.setenv("PMCALIB_TAPES", "0")
    assert evaluate("NUMBA") == (False, pytest.approx(value))


def test_another_setting_is_refused(monkeypatch):
    monkeypatch.setenv("PMCALIB_TAPES", "off")
    with pytest.raises(ValueError, match="`PMCALIB_TAPES` is 'off'"):
        calibrate()


def _retyped(change):
    """Numba declares its functions otherwise."""
    declare = callconv.CPUCallConv.get_function_type

    def changed(convention, *types):
        declared = declare(convention, *types)
        return ir.FunctionType(*change(declared.return_type, list(declared.args)))

    return callconv.CPUCallConv, "get_function_type", changed


def _swapped(model, field):
    return model._fields.index({"data": "parent", "parent": "data"}.get(field, field))


DECLARED_CHANGES = {
    "an extra argument": _retyped(lambda status, words: (status, [words[1], *words])),
    "the result comes second": _retyped(lambda status, w: (status, [w[1], w[0], *w[2:]])),
    "no status": _retyped(lambda status, words: (ir.VoidType(), words)),
    "a narrow word": _retyped(lambda status, words: (status, [*words[:-1], ir.IntType(32)])),
    "a float word": _retyped(lambda status, words: (status, [*words[:-1], ir.DoubleType()])),
    "another code for success": (callconv, "RETCODE_OK", ir.IntType(32)(1)),
    "fields in another order": (datamodel.models.ArrayModel, "get_field_position", _swapped),
    "a method has gone": (callconv.CPUCallConv, "get_return_type", None),
}


def assert_tapes_turn_off(caplog):
    vector, total = small_graph()
    point = np.array([1.5, 0.4])
    expected = Covariance().run(point, pack_points(1, X[:, None]))[0].sum()
    with caplog.at_level(logging.INFO, "pymc"):
        for _ in range(2):
            run = Taped([vector], [total], [(2,)])
            assert not run.is_one_tape
            assert run(point)[0] == pytest.approx(expected)
    [message] = caplog.messages
    assert "tapes" in message


def compile_with_todays_numba():
    Covariance.function.prepare()
    switch.play.prepare()
    switch._probe.prepare()


@pytest.mark.parametrize("change", DECLARED_CHANGES)
def test_a_declared_change_is_caught_before_any_call(change, played, monkeypatch, caplog):
    compile_with_todays_numba()
    monkeypatch.setattr(*DECLARED_CHANGES[change])
    assert_tapes_turn_off(caplog)
    assert not played


def test_an_undeclared_change_is_caught_by_a_trial(played, monkeypatch, caplog):
    compile_with_todays_numba()
    # As if Numba counted an array's size in another way than a program does.
    assemble = program.EncodedTape

    def miscounting(tape):
        call = tape.steps[0]
        tape.steps[0] = call._replace(sources=[call.sources[0], call.sources[1][:2]])
        return assemble(tape)

    monkeypatch.setattr(program, "EncodedTape", miscounting)
    assert_tapes_turn_off(caplog)
    assert len(played) == 1
