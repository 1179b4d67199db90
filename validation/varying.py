"""200 units, with strong and with weak data: does plain `pm.sample` converge, and to the truth?

python validation/varying.py [case ...]
"""

import sys
import time

import numpy as np
import pymc as pm
from scipy import stats

import pmcalib as pc
from pmcalib.analysis.diagnosis.convergence import measure_convergence

N_UNITS, TIMES, SEED = 200, np.linspace(0.2, 3, 10), 5


def line(noise):
    """One measurement of each unit, so that the posterior is a double integral."""
    rng = np.random.default_rng(SEED)
    y = rng.normal(rng.normal(100, 8.5, N_UNITS), noise)
    simulator = pc.Simulator(lambda x, theta: theta[0], bounds={"k": (0, 200)})
    mean, spread = np.meshgrid(np.linspace(85, 115, 301), np.linspace(0.025, 24.975, 500))
    variance = noise**2 + spread**2
    logs = -N_UNITS / 2 * (np.log(variance) + (y.var() + (y.mean() - mean) ** 2) / variance)
    weights = np.exp(logs - logs.max()) * stats.halfnorm(0, 50).pdf(spread)
    exact = []
    for own in (mean, spread):
        centre = np.average(own, weights=weights)
        exact.append((centre, np.sqrt(np.average((own - centre) ** 2, weights=weights))))
    return simulator, pc.FieldData(y=y, noise_sd=noise), None, exact


def decay(noise, *, rate=lambda k: k, bias=0.0):
    """A curve for each unit, with a shared size and unknown noise."""
    rng = np.random.default_rng(SEED)
    curves = 2 * np.exp(-np.outer(rng.normal(1, 0.15, N_UNITS), TIMES)) + bias * np.sin(2 * TIMES)
    simulator = pc.Simulator(
        lambda x, theta: theta[1] * np.exp(-rate(theta[0]) * TIMES),
        bounds={"k": (0.2, 3), "size": (0.5, 4)},
        index=TIMES,
    )
    field = pc.FieldData(y=rng.normal(curves, noise), index=TIMES)
    return simulator, field, pc.GaSP() if bias else None, None


CASES = {
    "line-strong": lambda: line(0.42),
    "line-weak": lambda: line(30.0),
    "decay-strong": lambda: decay(0.01),
    "decay-weak": lambda: decay(1.0),
    "discrepancy": lambda: decay(0.01, bias=0.05),
    "no-broadcasting": lambda: decay(0.01, rate=float),
}


def main(names):
    failed = False
    print("| Case | CPU s | Mean | Spread | R-hat | With units | Least ESS | Divergent |")
    for name in names or CASES:
        simulator, field, discrepancy, exact = CASES[name]()
        start = time.process_time()
        priors = {"k": pc.Varying()}
        model = pc.calibration_model(simulator, field, priors=priors, discrepancy=discrepancy)
        idata = pm.sample(model=model, chains=2, cores=1, random_seed=SEED, progressbar=False)
        seconds, posterior = time.process_time() - start, idata["posterior"]
        every = measure_convergence(idata, list(posterior.data_vars))
        rest = measure_convergence(idata, set(posterior.data_vars) - {"k_units"})
        draws = posterior["theta"].sel(parameter="k"), posterior["k_spread"]
        found = [(float(own.mean()), float(own.std())) for own in draws]
        cells = [f"{mean:.3f} ± {sd:.3f}" for mean, sd in found]
        for k, (mean, sd) in enumerate(exact or ()):
            cells[k] += f" ({mean:.3f} ± {sd:.3f})"
            failed |= abs(found[k][0] - mean) > 0.15 * sd or abs(found[k][1] / sd - 1) > 0.1
        # The largest of 200 R-hats from two chains passes 1.01 by chance alone.
        failed |= not rest.ok or every.rhat > 1.02 or every.ess < 400
        print(
            f"| {name} | {seconds:.0f} | {' | '.join(cells)} | {rest.rhat:.3f} | {every.rhat:.3f} "
            f"| {every.ess:.0f} | {every.divergent:.2%} |",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
