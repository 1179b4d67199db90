"""Many draws go through tapes and threads, and must give what a loop over them gives."""

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr

import pmcalib as pc
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime import parallel
from pmcalib.backend.tapes import rowwise
from pmcalib.backend.tapes.rowwise import Rows, Rowwise
from tests.support import flat_posterior

ROWS = Rows({"b": np.array(2.0)}, {"a": np.random.default_rng(0).random((300, 2))}, 300)


def test_a_function_is_taped_only_if_its_graph_gives_the_same():
    def plain(values):
        return [values["a"] * values["b"], np.ones((2, 2))]

    def stale(values):
        return [pt.ones(2), np.ones(4)] if is_symbolic(values["a"]) else plain(values)

    def arrays_only(values):
        return plain(values | {"a": np.array(values["a"].tolist())})

    for function in (plain, stale, arrays_only):
        run = Rowwise(function, ROWS)
        doubled, ones = run(ROWS[5:9])
        assert run.is_taped == (function is plain)
        np.testing.assert_array_equal(doubled, 2 * ROWS.stacked["a"][5:9], strict=True)
        np.testing.assert_array_equal(ones, np.ones((4, 4)), strict=True)


def bayarri():
    data = pc.datasets.bayarri()
    return pc.sgasp_model(data.simulator, data.field, trend="constant"), [0.0, 1.3, 4.0]


def ball_drop():
    data = pc.datasets.ball_drop()
    options = {"discrepancy": pc.BasisDiscrepancy("constant"), "progressbar": False}
    return pc.flagp_model(data.runs, data.field, **options), [0.05, 0.2]


@pytest.mark.parametrize("build", [bayarri, ball_drop])
def test_tapes_on_several_cores_agree_with_a_loop_on_one(build, monkeypatch):
    model, x = build()
    objective = flat_posterior(model)
    variables = model.free_RVs + model.deterministics
    points = np.random.default_rng(0).normal(objective.centre, 0.2, (300, len(objective.centre)))
    columns = zip(
        variables, zip(*map(objective.evaluator(variables), points), strict=True), strict=True
    )
    dims = model.named_vars_to_dims
    posterior = xr.Dataset(
        {
            v.name: (("chain", "draw", *dims.get(v.name, [v.name + "_"] * v.ndim)), np.array([own]))
            for v, own in columns
        },
        {"chain": [0], "draw": range(len(points))},
    )

    def analyse(cores):
        monkeypatch.setattr(parallel, "count_cores", lambda: cores)
        idata = xr.DataTree.from_dict({"posterior": posterior})
        options = {"model": model, "random_seed": 1, "progressbar": False}
        pc.compute_log_likelihood(idata, predictive=True, **options)
        groups = "log_likelihood", "joint_log_likelihood", "posterior_predictive"
        return [*(idata[group].to_dataset() for group in groups), pc.predict(idata, x=x, **options)]

    made, record = [], Rowwise._record
    monkeypatch.setattr(Rowwise, "_record", lambda *a: made.append(record(*a)) or made[-1])
    several, one = analyse(3), analyse(1)
    assert made and None not in made
    monkeypatch.setattr(rowwise, "_ENOUGH", np.inf)
    for found, same, looped in zip(several, one, analyse(1), strict=True):
        xr.testing.assert_identical(found, same)
        xr.testing.assert_allclose(found, looped, rtol=1e-6, atol=1e-5)
