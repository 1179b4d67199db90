"""`svdgp_model` agrees with SEPIA, given its discrepancy's priors, and emulates as well."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
from _report import Report
from _sepia import PLAIN, RUNS, TEST, TEST_Y, build, compare

import pmcalib as pc


def hold_out(idata, model, kind):
    """The RMSE and the coverage of 95% intervals."""
    if kind == "fixed":
        found = pc.GPEmulator.fit(RUNS, n_basis=2, progressbar=False, **PLAIN).predict(**TEST)
        mean = found["mean"]
        low, high = mean - 1.96 * found["sd"], mean + 1.96 * found["sd"]
    else:
        draws = pc.predict(idata, model=model, random_seed=1, progressbar=False, **TEST).simulator
        mean = draws.mean(("chain", "draw"))
        low, high = draws.quantile([0.025, 0.975], ("chain", "draw"))
    inside = (low.values < TEST_Y) & (high.values > TEST_Y)
    return np.sqrt(np.mean((mean.values - TEST_Y) ** 2)), inside.mean()


def main():
    columns = "Mean of C less SEPIA's, in its sds", "Sd / SEPIA's", "R-hat", "Divergent"
    report = Report("Hyperparameters", "Discrepancy", *columns, "Hold-out RMSE", "Coverage")
    for kind, with_discrepancy in itertools.product(["joint", "fixed"], [False, True]):
        model, sepia = build(kind, with_discrepancy)
        idata = pm.sample(model=model, chains=4, random_seed=1, quiet=True)
        (shift, ratio), (rmse, coverage) = compare(idata, sepia), hold_out(idata, model, kind)
        r_hat = float(az.rhat(idata, var_names="theta")["theta"].max())
        cells = (
            f"{shift:+.2f}",
            f"{ratio:.2f}",
            f"{r_hat:.3f}",
            int(idata.sample_stats.diverging.sum()),
        )
        case = kind, "linear" if with_discrepancy else "none"
        report.row(*case, *cells, f"{rmse:.4f}", f"{coverage:.3f}")
        report.require(abs(shift) <= 0.75 and 1 / 1.5 <= ratio <= 1.5, f"{case}: theta differs")
        report.require(r_hat <= 1.01, f"{case}: R-hat is {r_hat:.3f}")
        report.require(rmse <= sepia["test_rmse"] and coverage >= 0.9, f"{case}: the hold-out runs")
    report.finish()


if __name__ == "__main__":
    main()
