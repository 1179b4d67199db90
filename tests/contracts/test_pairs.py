"""Every source with every discrepancy. `validation/pairs.py` samples them with NUTS."""

from functools import cache
from itertools import cycle

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.special import softmax

import pmcalib as pc
from tests.contracts.pairs import DISCREPANCIES, SOURCES, build, data, free_model
from tests.support import about_the_mode

N_DRAWS = 120
FIXED = {
    "noise_sd": 0.02,
    "discrepancy_sd": 0.05,
    "discrepancy_lengthscale": 0.4,
    "discrepancy_index_lengthscale": 2.0,
}


@cache
def analyse(name, discrepancy, curve):
    """The posterior, by quadrature over the one parameter left free, and a prediction."""
    known = free_model("Simulator", discrepancy, curve).named_vars
    priors = {key: value for key, value in FIXED.items() if key in known}
    model = build(name, discrepancy, curve, priors)
    objective = about_the_mode(model)
    nodes = np.tile(objective.centre, (31, 1))
    at = objective.slices["theta"]
    nodes[:, at] += np.linspace(-4, 4, len(nodes))[:, None]
    costs, slopes = zip(*map(objective, nodes), strict=True)
    if objective.has_gradient:
        step = np.zeros(nodes.shape[1])
        step[at] = 0.01
        difference = (objective(nodes[5] + step)[0] - objective(nodes[5] - step)[0]) / 0.02
        assert slopes[5][at] == pytest.approx(difference, rel=0.01)

    mass, draws = softmax(-np.array(costs)), nodes[:1].repeat(N_DRAWS, axis=0)
    uniform = (np.random.default_rng(0).permutation(N_DRAWS) + 0.5) / N_DRAWS
    draws[:, at] = np.interp(uniform, np.cumsum(mass) - mass / 2, nodes[:, at.start])[:, None]
    variables = model.free_RVs + model.deterministics
    columns = zip(
        *map(objective.evaluator([objective.model[v.name] for v in variables]), draws), strict=True
    )
    posterior = az.dict_to_dataset(
        {v.name: np.array([column]) for v, column in zip(variables, columns, strict=True)},
        coords={dim: list(labels) for dim, labels in model.coords.items()},
        dims={key: list(dims) for key, dims in model.named_vars_to_dims.items()},
    )
    idata = xr.DataTree.from_dict({"posterior": posterior})
    pc.compute_log_likelihood(idata, model=model, progressbar=False)
    return idata, pc.predict(idata, model=model, random_seed=0, progressbar=False)


# So few draws make the estimate of k itself noisy.
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("curve", [False, True], ids=["scalar", "curve"])
@pytest.mark.parametrize("discrepancy", DISCREPANCIES)
@pytest.mark.parametrize("name", SOURCES[1:])
def test_each_emulator_agrees_with_the_simulator(name, discrepancy, curve):
    (idata, prediction), (exact, expected) = (
        analyse(source, discrepancy, curve) for source in (name, "Simulator")
    )
    theta, wanted = idata.posterior["theta"], exact.posterior["theta"]
    assert abs(theta.mean() - wanted.mean()) < 0.3 * wanted.std()
    assert float(theta.std() / wanted.std()) == pytest.approx(1, abs=0.15)
    ours, theirs = (p.reality.mean(["chain", "draw"]) for p in (prediction, expected))
    np.testing.assert_allclose(ours, theirs, atol=0.006)
    assert bool(prediction.discrepancy.any()) == (discrepancy != "none")
    assert az.loo(idata).elpd == pytest.approx(az.loo(exact).elpd, rel=0.03, abs=1)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_compare_across_methods_finds_the_bias():
    fits = {
        f"{name}, {discrepancy}": analyse(name, discrepancy, True)
        for name, discrepancy in zip(cycle(SOURCES[3:]), DISCREPANCIES)
    }
    table = az.compare({key: idata for key, (idata, _) in fits.items()}, round_to="none")
    assert table.index[-1].endswith("none") and table["elpd"].iloc[-2] > table["elpd"].iloc[-1] + 20
    error = fits[table.index[0]][1].reality.mean(["chain", "draw"]) - data(True)[2]
    assert abs(error).max() < 0.03
