"""A simulator that ignores a parameter or cannot be pickled, and a discrete prior."""

import copy
import threading

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pmcalib as pc

X = np.linspace(0.1, 1, 6)
FIELD = pc.FieldData(x=X, y=X + 0.01 * np.sin(9 * X), noise_sd=0.02)
BOUNDS = {"a": (0, 2), "b": (0, 2)}


def line(i, **options):
    return pc.Simulator(lambda x, t: t[i] * x[:, 0], bounds=BOUNDS, **options)


@pytest.mark.parametrize("source", [line(0), line(0, symbolic=True)])
def test_an_ignored_parameter_gets_a_warning_unless_it_is_fixed(source):
    with pytest.warns(UserWarning, match="ignores 'b':"):
        pc.calibration_model(source, FIELD)
    pc.calibration_model(source, FIELD, priors={"b": 1.0})


def test_a_parameter_may_act_in_one_source_or_one_corner():
    pc.multi_source_model({"one": (line(0), FIELD), "two": (line(1), FIELD)}, discrepancy=None)
    with pytest.warns(UserWarning, match="ignores 'a':"):
        pc.multi_source_model({"one": (line(1), FIELD), "two": (line(1), FIELD)}, discrepancy=None)
    switch = pc.Simulator(lambda x, t: t[0] * x[:, 0] + max(t[1] - 1.99, 0), bounds=BOUNDS)
    pc.calibration_model(switch, FIELD)


class Solver:
    def __init__(self, handle):
        self.handle, self.simulator = handle, pc.Simulator(self.solve, bounds={"a": (0, 2)})

    def solve(self, x, theta):
        return theta[0] * x[:, 0]


def test_an_unpicklable_simulator_is_named():
    model = pc.calibration_model(Solver(threading.Lock()).simulator, FIELD)
    with pytest.raises(
        TypeError, match=r"simulator 'solve' cannot be pickled.*_thread.lock.*cores=1"
    ):
        cloudpickle.dumps(model.compile_logp(mode="FAST_COMPILE"))
    assert cloudpickle.loads(cloudpickle.dumps(Solver("fine"))).handle == "fine"
    lock = threading.Lock()
    held = pc.Simulator(lambda x, t: lock and x, bounds=BOUNDS)
    assert repr(copy.deepcopy(held)) == repr(held)


def test_a_discrete_prior_is_told_the_route_that_works():
    power = pc.Simulator(lambda x, t: x[:, 0] ** t[0], bounds={"n": (1, 4)})
    with pytest.raises(TypeError, match="variable of your own model"):
        pc.calibration_model(power, FIELD, priors={"n": pm.DiscreteUniform.dist(1, 4)})
    with pm.Model() as model:
        pc.calibration_model(power, FIELD, priors={"n": pm.DiscreteUniform("k", 1, 4)})
    density = model.compile_logp(mode="FAST_COMPILE")
    assert max(range(1, 5), key=lambda k: density({"k": k})) == 1
