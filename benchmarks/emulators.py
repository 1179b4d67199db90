"""What the default transform, warp and alignment gain and cost, beside the published emulator.

Name `cu_flyer`, `al5083` or `large` to run only that part. The first two read their data from
PMCALIB_DATA, and also run surmise.
"""

import sys
import warnings

import _problems
import numpy as np
import pandas as pd
import surmise
from _problems import accuracy, find_data
from harness import PLAIN, report, seconds_per_gradient, stopwatch
from threadpoolctl import threadpool_limits

import pmcalib as pc
from pmcalib.backend.runtime.serial_blas import one_blas_thread


def compare_fits(name, kind, runs, test, repeats=1):
    """Report the default fit beside the published one. Return both, and the default's figures."""
    t, y = test
    few = pc.Ensemble(t=t[:60], y=y[:60], index=np.arange(float(y.shape[1])))
    emulators, seconds = [None, None], np.empty((repeats, 2))
    for options in ({}, PLAIN):
        kind.fit(few, progressbar=False, **options)  # loads the kernels
    # They take turns, because a machine's speed drifts.
    for repeat in range(repeats):
        for i, options in enumerate(({}, PLAIN)):
            with stopwatch() as watch:
                emulators[i] = kind.fit(runs, progressbar=False, **options)
            seconds[repeat, i] = watch.seconds
    ours, plain = np.median(seconds, axis=0)
    scores, plain_scores = (accuracy(emulator.predict(t=t), y) for emulator in emulators)
    work, note = f"{name}: fit {kind.__name__}", f"{scores} (published: {plain_scores})"
    report(work, ours, "s", plain, "published emulator", accuracy=note)
    return emulators, (work, ours)


def compare_surmise(work, ours, runs, test):
    """surmise's PCGP on one thread, with its inputs on the unit cube."""
    low, high = np.array(list(runs.bounds.values())).T
    unit, new = ((np.asarray(t) - low) / (high - low) for t in (runs.t, test[0]))
    x = np.arange(float(runs.y.shape[1]))[:, None]
    surmise.set_RNG(np.random.default_rng(0))
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        with stopwatch() as fit:
            emulator = surmise.emulator(x=x, theta=unit, f=runs.y.T, method="PCGP")
        found = emulator.predict(x=x, theta=new)
    prediction = {"mean": pd.DataFrame(found.mean().T), "sd": pd.DataFrame(found.var().T ** 0.5)}
    note = f"surmise: {accuracy(prediction, test[1])}"
    report(work, ours, "s", fit.seconds, "surmise PCGP, 1 core", accuracy=note)


def compare_densities(name, emulators, field):
    models = [pc.flagp_model(emulator, field) for emulator in emulators]
    with one_blas_thread():
        ours, plain = (1e3 * seconds_per_gradient(model) for model in models)
    note = "{} basis vectors (published: {})".format(*(e.n_basis for e in emulators))
    report(f"{name}: density and gradient", ours, "ms", plain, "published emulator", accuracy=note)


def cu_flyer():
    if directory := find_data("cu_flyer"):
        runs, test = _problems.cu_flyer(directory)
        _, ours = compare_fits("Copper flyer", pc.GPEmulator, runs, test, repeats=3)
        compare_surmise(*ours, runs, test)


def al5083():
    if directory := find_data("al5083"):
        runs, test, measured = _problems.al5083(directory)
        emulators, ours = compare_fits("Al-5083", pc.GPEmulator, runs, test)
        compare_surmise(*ours, runs, test)
        compare_densities("Al-5083", emulators, pc.FieldData(y=measured, noise_sd=0.01 * measured))


def large():
    runs, test = _problems.large_runs(), _problems.large_test()
    emulators, _ = compare_fits("Large problem", pc.LocalGPEmulator, runs, test)
    compare_densities("Large problem", emulators, _problems.large_field())


if __name__ == "__main__":
    for part in (cu_flyer, al5083, large):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
