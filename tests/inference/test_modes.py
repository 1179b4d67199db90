"""The search for the mode, on one thread and on several."""

import threading

import numpy as np
import pymc as pm
import pytest

from pmcalib.backend.compiled.python_call import PythonCall
from pmcalib.inference import objective as objective_module
from pmcalib.inference.modes import find_optima
from pmcalib.inference.objective import Objective


def two_wells(through_python=False):
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=2)
        mean = PythonCall(lambda t: [t * t], [(2,)])(theta) if through_python else theta * theta
        pm.Normal("y", mean, 0.1, observed=np.array([1.0, 2.0]))
    return Objective(model, jacobian=True)


def threads_used(objective):
    return set(objective.map(lambda _: threading.get_ident(), range(4)))


def test_threads_change_no_bit_of_the_optima(monkeypatch):
    found = []
    for least in (np.inf, -1.0):
        monkeypatch.setattr(objective_module, "_WORTH_THREADS", least)
        objective = two_wells()
        assert (threading.get_ident() in threads_used(objective)) == (least > 0)
        draws = objective.prior_draws(np.random.default_rng(0))
        found.append([np.append(*own) for own in find_optima(objective, draws, 8, rough=True)])
    np.testing.assert_array_equal(*found)
    assert np.abs(found[0][0][1:]) == pytest.approx(np.sqrt([0.995, 1.995]), abs=1e-3)


def test_a_users_python_code_stays_on_the_calling_thread(monkeypatch):
    monkeypatch.setattr(objective_module, "_WORTH_THREADS", -1.0)
    assert threads_used(two_wells(through_python=True)) == {threading.get_ident()}
