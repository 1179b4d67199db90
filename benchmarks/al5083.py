"""Al-5083 beside surmise, in one run. PMCALIB_DATA names the directory that holds al5083/."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import surmise
from _problems import accuracy, al5083, find_data
from harness import report, sample, stopwatch
from threadpoolctl import threadpool_limits

import pmcalib as pc

STEPS = 3000


def run_surmise(runs, test, measured):
    """Its fit, and random-walk Metropolis with steps scaled to a pilot chain, on one thread."""
    low, high = np.array(list(runs.bounds.values())).T
    x, rng = np.arange(12.0)[:, None], np.random.default_rng(0)
    surmise.set_RNG(rng)

    class Prior:
        @staticmethod
        def lpdf(theta):
            return np.where(((theta >= 0) & (theta <= 1)).all(axis=1), 0.0, -np.inf)[:, None]

        @staticmethod
        def rnd(count):
            return rng.random((count, 11))

    def chain(start, step, count):
        args = {"sampler": "metropolis_hastings", "nSamples": count, "nBurnSamples": 1}
        args |= {"theta0": start, "stepType": "normal", "stepParam": step, "verbose": False}
        y = measured.to_numpy()[0]
        found = surmise.calibrator(
            x, y, (0.01 * y) ** 2, Prior, args, emulator, "directbayeswoodbury"
        )
        return found.info["thetarnd"]

    with stopwatch() as fit:
        unit = (runs.t.to_numpy() - low) / (high - low)
        emulator = surmise.emulator(x=x, theta=unit, f=runs.y.T, method="PCGPwM")
    predicted = emulator.predict(x=x, theta=(test[0].to_numpy() - low) / (high - low))
    prediction = {
        "mean": pd.DataFrame(predicted.mean().T),
        "sd": pd.DataFrame(predicted.var().T ** 0.5),
    }
    with stopwatch() as sampling:
        pilot = chain(np.full((1, 11), 0.5), np.full(11, 0.05), STEPS // 3)
        step = 0.4 * pilot[len(pilot) // 3 :].std(axis=0) + 0.01
        chains = np.array([chain(pilot[-1:], step, STEPS) for _ in range(2)])
    ess = min(float(az.ess(column)) for column in chains.transpose(2, 0, 1))
    return fit.seconds, accuracy(prediction, test[1]), ess, sampling.seconds


def main(directory):
    runs, test, measured = al5083(directory)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        seconds, scores, ess, sampling = run_surmise(runs, test, measured)

    pc.GPEmulator.fit(pc.datasets.ball_drop(20).runs, progressbar=False)  # loads the kernels
    for kind in (pc.GPEmulator, pc.LocalGPEmulator):
        with stopwatch() as fit:
            emulator = kind.fit(runs, progressbar=False)
        ours = accuracy(emulator.predict(t=test[0]), test[1])
        work = f"Al-5083: fit {kind.__name__} on 2 cores"
        report(
            work,
            fit.seconds,
            "s",
            seconds,
            "surmise, 1 core",
            accuracy=f"{ours} (surmise: {scores})",
        )

    with stopwatch() as build:
        model = pc.flagp_model(emulator, pc.FieldData(y=measured, noise_sd=0.01 * measured))
    run = sample(model)
    details = f"R-hat {run.r_hat:.3f}, ESS {run.ess:.0f} (surmise: {ess:.0f})"
    details += f"; building took {build.seconds:.0f} s"
    work = "Al-5083: calibrate, per core"
    report(
        work,
        run.ess_per_second,
        "ESS/s",
        ess / sampling,
        "surmise",
        accuracy=details,
        more_is_better=True,
    )


if __name__ == "__main__" and (directory := find_data("al5083")):
    main(directory)
