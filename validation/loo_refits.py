"""PSIS-LOO and `loo_pit` agree with real refits under a discrepancy.

The full model is sampled with NUTS. Each refit is a new model of the other measurements, whose
posterior is drawn by importance resampling from its own density, to save compiling it. `predict`
then gives the distribution of the measurement that was left out.
"""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from _report import Report
from scipy import optimize, special, stats

import pmcalib as pc
from pmcalib.inference.flat import FlatPosterior

N_PROPOSALS, N_DRAWS = 2500, 2000
X = np.repeat(np.linspace(0.1, 3, 8), 2)
Y = np.random.default_rng(0).normal(3 * np.exp(-1.5 * X) + 0.3 * np.sin(2 * X), 0.1)
SIMULATOR = pc.Simulator(lambda x, t: 3 * np.exp(-t[0] * x[:, 0]), bounds={"rate": (0.5, 3)})


def build(rows):
    # The default priors scale with the data, and so would differ from one refit to the next.
    priors = {
        "noise_sd": pm.LogNormal.dist(np.log(0.1), 0.7),
        "discrepancy_sd": pm.LogNormal.dist(np.log(0.3), 0.7),
        "discrepancy_lengthscale": pm.LogNormal.dist(0, 0.5),
    }
    field = pc.FieldData(x=X[rows], y=Y[rows])
    return pc.calibration_model(SIMULATOR, field, discrepancy=pc.GaSP(), priors=priors)


def resample(model, rng):
    """A posterior from a heavy-tailed proposal about the mode, and its effective size."""
    objective = FlatPosterior(model, jacobian=True)
    mode = optimize.minimize(objective, objective.centre, jac=True).x
    proposal = stats.multivariate_t(mode, 1.2 * np.eye(len(mode)), df=4, seed=rng)
    points = proposal.rvs(N_PROPOSALS)
    weights = special.softmax(-proposal.logpdf(points) - [objective(p)[0] for p in points])
    variables = model.free_RVs + model.deterministics
    draws = map(objective.evaluator(variables), rng.choice(points, N_DRAWS, p=weights))
    columns = zip(variables, zip(*draws, strict=True), strict=True)
    posterior = az.dict_to_dataset(
        {variable.name: np.array([column]) for variable, column in columns},
        coords={dim: list(labels) for dim, labels in model.coords.items()},
        dims={name: list(dims) for name, dims in model.named_vars_to_dims.items()},
    )
    return xr.DataTree.from_dict({"posterior": posterior}), 1 / np.sum(weights**2)


def refit(i, rng):
    """The log density and PIT of measurement `i` from a fit to the others, and its ESS."""
    model = build(np.arange(len(X)) != i)
    idata, size = resample(model, rng)
    reality = pc.predict(idata, model=model, x=[X[i]], random_seed=rng, progressbar=False).reality
    each = stats.norm(reality.to_numpy().ravel(), idata.posterior["noise_sd"].to_numpy().ravel())
    return np.log(each.pdf(Y[i]).mean()), each.cdf(Y[i]).mean(), size


def main():
    # The table gives Pareto k. The other warning comes from inside ArviZ.
    warnings.filterwarnings("ignore", "Pareto k|Estimated shape|DataTree.ds")
    with build(slice(None)):
        idata = pm.sample(chains=4, random_seed=1, target_accept=0.9, quiet=True)
        pc.compute_log_likelihood(idata, progressbar=False)
        pit = pc.loo_pit(idata, progressbar=False)["y"].to_numpy()
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, random_seed=1, progressbar=False
        )
    loo, rng = az.loo(idata, pointwise=True), np.random.default_rng(1)
    elpd, exact_pit, sizes = np.transpose([refit(i, rng) for i in range(len(X))])
    gaps = [
        np.abs(ours - exact).max()
        for ours, exact in [
            (loo.elpd_i.to_numpy(), elpd),
            (pit, exact_pit),
            (az.loo_pit(idata)["y"].to_numpy(), exact_pit),
        ]
    ]
    report = Report("Quantity", "Value")
    report.row(f"elpd from {len(X)} refits", f"{elpd.sum():.2f}")
    report.row("elpd from `az.loo`", f"{loo.elpd:.2f} (standard error {loo.se:.1f})")
    report.row("Largest difference at one measurement", f"{gaps[0]:.3f}")
    report.row("Largest Pareto k", f"{float(loo.pareto_k.max()):.2f}")
    report.row("Largest error of `pc.loo_pit`", f"{gaps[1]:.3f}")
    report.row("Largest error of `az.loo_pit`", f"{gaps[2]:.3f}")
    report.row("Smallest effective size of a refit", f"{sizes.min():.0f}")
    report.require(abs(loo.elpd - elpd.sum()) < 0.5 and gaps[0] < 0.2, "PSIS-LOO is off")
    report.require(gaps[1] < 0.03, "`loo_pit` is off")
    report.require(sizes.min() > 300, "a refit is too rough to judge by")
    report.finish()


if __name__ == "__main__":
    main()
