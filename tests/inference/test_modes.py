"""The search for modes: where it looks, which modes it calls separate, and how it names them."""

import threading

import numpy as np
import pymc as pm
import pytest
from pytensor import tensor as pt
from pytensor.gradient import disconnected_grad

import pmcalib as pc
from pmcalib.backend.compiled.python_call import PythonCall
from pmcalib.inference import flat
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.search import ModeSearch
from tests.support import number_after


def two_wells(through_python=False):
    with pm.Model() as model:
        theta = pm.Normal("theta", shape=2)
        mean = PythonCall(lambda t: [t * t], [(2,)])(theta) if through_python else theta * theta
        pm.Normal("y", mean, 0.1, observed=np.array([1.0, 2.0]))
    return FlatPosterior(model, jacobian=True)


def threads_used(objective):
    return set(objective.map(lambda _: threading.get_ident(), range(4)))


def test_threads_change_no_bit_of_the_optima(monkeypatch):
    found = []
    for least in (np.inf, -1.0):
        monkeypatch.setattr(flat, "_WORTH_THREADS", least)
        objective = two_wells()
        assert (threading.get_ident() in threads_used(objective)) == (least > 0)
        search = ModeSearch(objective, np.random.default_rng(0), 8)
        found.append([np.append(*optimum) for optimum in search.optima])
    np.testing.assert_array_equal(*found)
    assert np.abs(found[0][0][1:]) == pytest.approx(np.sqrt([0.995, 1.995]), abs=1e-3)


def test_a_users_python_code_stays_on_the_calling_thread(monkeypatch):
    monkeypatch.setattr(flat, "_WORTH_THREADS", -1.0)
    assert threads_used(two_wells(through_python=True)) == {threading.get_ident()}


X = np.linspace(0.1, 1, 12)
LINE = pc.Simulator(lambda x, t: t[0] * x[:, 0], bounds={"a": (0, 2)}, symbolic=True)


def test_modes_behind_a_users_own_variable_are_found():
    with pm.Model() as model:
        # Its prior's centre lies far within the basin of the positive root.
        a = pm.Uniform("a", -1.5, 6)
        source = pc.Simulator(lambda x, t: t[0] ** 2 * x[:, 0], bounds={"a": (-1.5, 6)})
        with pytest.warns(UserWarning, match="separate modes"):
            pc.calibration_model(source, pc.FieldData(x=X, y=X, noise_sd=0.05), priors={"a": a})
    optima = pc.fit_map(model).optima["a"]
    np.testing.assert_allclose(np.sort(optima), [-1, 1], atol=1e-3)


def test_only_what_lies_behind_theta_is_a_parameter():
    with pm.Model() as model:
        priors = {"a": pm.Uniform("root", 0, 2), "noise_sd": pm.HalfNormal("theta_noise")}
        pc.calibration_model(LINE, pc.FieldData(x=X, y=X + np.sin(40 * X) / 20), priors=priors)
    search = ModeSearch(FlatPosterior(model), np.random.default_rng(0), 1)
    assert list(search.posterior.slices) == ["root", "theta_noise"]
    assert search.is_parameter.tolist() == [True, False]


@pytest.mark.parametrize("seed", range(5))
def test_noise_in_the_density_makes_no_modes(seed):
    """Rounding leaves such noise in a density of 1e9, and no gradient shows it."""
    with pm.Model() as model:
        x = pm.Normal("x")
        noise = 20 * pt.sin(1e9 * x * x + seed) * pt.cos(3e8 * x)
        pm.Potential("rounding", disconnected_grad(noise))
    assert len(ModeSearch(FlatPosterior(model), np.random.default_rng(seed), 12).modes()) == 1


def test_a_climb_that_stopped_short_is_no_mode():
    with pm.Model() as model:
        pm.NormalMixture("x", w=[0.5, 0.5], mu=[-10, 10], sigma=1)
    search = ModeSearch(FlatPosterior(model), np.random.default_rng(0), 1)
    short = np.array([[9.0], [-8.5]])
    search.optima = [flat.Optimum(search.posterior.cost(point), point) for point in short]
    assert sorted(mode.point[0] for mode in search.modes()) == pytest.approx([-10, 10], abs=0.1)


def test_modes_that_share_theta_are_named_by_what_differs():
    two_sizes = [pm.LogNormal.dist(np.log(size), 0.05) for size in (0.1, 0.4)]
    priors = {"noise_sd": pm.Mixture.dist([0.5, 0.5], two_sizes)}
    # These residuals leave theta at 1, and are as likely under either size.
    field = pc.FieldData(x=[1.0, 1.0], y=[1 - 0.122, 1 + 0.122])
    with pytest.warns(UserWarning, match="2 or more separate modes, at noise_sd = ") as caught:
        pc.calibration_model(LINE, field, priors=priors)
    text = str(caught[0].message)
    sizes = sorted([number_after("noise_sd =", text), number_after(";", text)])
    assert sizes == pytest.approx([0.1, 0.4], rel=0.02)


def test_close_modes_are_given_enough_digits():
    source = pc.Simulator(lambda x, t: (t[0] - 100) ** 2, bounds={"a": (99.998, 100.002)})
    with pytest.warns(UserWarning, match=r"at theta = .*(99\.999|100\.001)"):
        pc.calibration_model(source, pc.FieldData(y=[1e-6], noise_sd=1e-8))
