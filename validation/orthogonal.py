"""With `orthogonal=True`, theta concentrates at the least-squares fit to reality.

This is the example of Plumlee (2017), on sites that crowd at one end, with plain `pm.sample`.
"""

import arviz as az
import numpy as np
import pymc as pm
from _report import Report
from scipy import integrate

import pmcalib as pc


def reality(x):
    return 4 * x + x * np.sin(5 * x)


def main():
    best = 3 * integrate.quad(lambda x: x * reality(x), 0, 1)[0]
    line = pc.Simulator(lambda x, theta: theta[0] * x[:, 0], bounds={"slope": (0, 8)})
    x, new = np.linspace(0, 1, 40) ** 2, np.linspace(0, 1, 101)
    field = pc.FieldData(x=x, y=np.random.default_rng(0).normal(reality(x), 0.02))
    report = Report("Discrepancy", "Slope", "RMSE of reality", "Bulk ESS", "R-hat", "Divergent")
    for orthogonal in (False, True):
        with pc.calibration_model(line, field, discrepancy=pc.GaSP(orthogonal=orthogonal)):
            idata = pm.sample(chains=4, cores=1, random_seed=1, quiet=True)
            found = pc.predict(idata, x=new, draws=100, random_seed=1, progressbar=False)
        theta = idata.posterior["theta"]
        mean, sd = float(theta.mean()), float(theta.std())
        error = found["reality"].mean(["chain", "draw"]).to_numpy() - reality(new)
        report.row(
            f"`GaSP({'orthogonal=True' * orthogonal})`",
            f"{mean:.3f} ± {sd:.3f}",
            f"{np.sqrt(np.mean(error**2)):.4f}",
            f"{az.ess(idata, var_names='theta')['theta'].item():.0f}",
            f"{az.rhat(idata, var_names='theta')['theta'].item():.3f}",
            int(idata.sample_stats.diverging.sum()),
        )
        report.require(not orthogonal or abs(mean - best) < 3 * sd < 0.03, "theta misses the fit")
    print(f"\nThe best slope is {best:.3f}. That of least squares on the sites is ", end="")
    print(f"{x @ reality(x) / (x @ x):.3f}.")
    report.finish()


if __name__ == "__main__":
    main()
