"""`closure_test` passes sound calibrations, and fails those with a planted fault.

The noise is small, so that the emulator's error matters. For a design that is scattered over a
control input, the runs that are carried to the sites are compared with runs that were made there.
The sound calibration with carried runs may raise a false alarm: it is reported, and not required.
"""

import numpy as np
from _report import Report
from scipy.stats import qmc

import pmcalib as pc
from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.datasets.flagp import fall_time

TIMES, BOUNDS = np.linspace(0.2, 6, 20), {"damping": (0.1, 1.0), "frequency": (1.0, 4.0)}
RADII, DISTANCES = np.linspace(0.05, 0.25, 5), np.arange(1.0, 26)


class Overconfident(pc.GPEmulator):
    """Claims a tenth of its sd."""

    @classmethod
    def fit(cls, runs, random_seed=None, progressbar=False):
        fitted = core(pc.GPEmulator.fit(runs, random_seed=random_seed, progressbar=progressbar))
        return wrap(cls, fitted.widened(np.full(runs.y.shape[1], 0.01), fitted.maps))


def spring(t):
    return np.exp(-t[:, :1] * TIMES) * np.cos(t[:, 1:] * TIMES)


def cases():
    """The design, the fault, and the arguments of each test."""
    t = qmc.scale(qmc.LatinHypercube(2, rng=0).random(120), *zip(*BOUNDS.values(), strict=True))
    runs = pc.Ensemble(t=t, y=spring(t), index=TIMES, bounds=BOUNDS)
    field = pc.FieldData(y=spring(t[:1]), index=TIMES, noise_sd=0.01)
    yield "Spring", "none", runs, field, {}
    yield "Spring", "a third of the noise", runs, field, {"priors": {"noise_scale": 1 / 3}}

    y = fall_time(DISTANCES[4::5], RADII, 0.1)
    field = pc.FieldData(x={"R": RADII}, y=y, index=DISTANCES[4::5], noise_sd=1e-4)
    scattered, fewer = (pc.datasets.ball_drop(count).runs for count in (30, 20))
    x, drag = np.tile(RADII, 30), np.repeat(scattered.t["C"].to_numpy(), len(RADII))
    made = pc.Ensemble(x={"R": x}, t={"C": drag}, y=fall_time(DISTANCES, x, drag), index=DISTANCES)
    for fault, kind in [("none", pc.GPEmulator), ("a tenth of the emulator's sd", Overconfident)]:
        options = {"emulator": kind, "n_tests": 30, "folds": 3}
        yield "Ball drop, carried", fault, scattered, field, options
        options = {"emulator": kind.fit(fewer, progressbar=False)}
        yield "Ball drop, run at the sites", fault, made, field, options


def main():
    report = Report("Problem", "Fault", "Tests converged", "90% intervals cover", "Chance allows")
    for name, fault, runs, field, options in cases():
        result = pc.closure_test(runs, field, draws=600, progressbar=False, **options)
        coverage, low, high = (
            float(result[k]) for k in ("coverage", "chance_lower", "chance_upper")
        )
        converged = f"{int(result['converged'].sum())} of {result.sizes['test']}"
        report.row(name, fault, converged, f"{coverage:.0%}", f"{low:.0%} to {high:.0%}")
        if (name, fault) != ("Ball drop, carried", "none"):
            report.require((coverage >= low) == (fault == "none"), f"{name}, with fault: {fault}")
    report.finish()


if __name__ == "__main__":
    main()
