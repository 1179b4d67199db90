"""Check a learned warp on runs that did not choose it.

With few runs for each input, a climb can bend and mix until its own leave-one-out errors vanish.
"""

from dataclasses import replace

import numpy as np

from pmcalib.emulators.maps.choice.judge import Trial
from pmcalib.emulators.maps.choice.shared_gp import SharedGP

# These were chosen by hand, and `validation/unseen.py` checks them.
# A warp is trusted if it has this many runs for each of its numbers.
_ENOUGH_RUNS = 3
# Its refits can still err more than this many times as much, but only for having stopped early.
_MOST_OPTIMISM = 4.0
# A factor by which a fit may flatter itself and still have been judged fairly.
_MODEST = 2.0


def confirm(best: Trial, start: SharedGP, thetas: np.ndarray, runs: int) -> tuple[Trial, float]:
    """The trial with as much of its warp as holds up under refits, and its optimism.

    That is the squared error of refits on runs that they never saw, over the trial's own
    leave-out error. Runs with the same number in `thetas` are left out together. They are a sample
    of all the `runs`, whose others will size the variance.
    """
    folds = [thetas % 5 == k for k in range(5)]
    n, inputs = start.unit.shape
    folds = [out for out in folds if 0 < out.sum() <= n / 2]
    learned = best.bent.sum() + best.mixed.sum()
    plenty = runs >= _ENOUGH_RUNS * (inputs + learned)
    if not folds or (not learned and n >= 10 * inputs):
        return best, 1.0
    y = best.seen
    unbent = np.zeros_like(best.bent)
    unmixed = np.zeros_like(best.mixed)

    def cost(gps: list[SharedGP]) -> float:
        """The log of the squared mean error: one run in a corner neither decides nor is ignored."""
        squares = [
            replace(gp, unit=start.unit).fold_errors(y, out)
            for gp, out in zip(gps, folds, strict=True)
        ]
        return float(2 * np.log(np.sqrt(np.concatenate(squares)).mean() + 1e-150))

    def optimism(refits: float, whole: SharedGP) -> float:
        return max(1.0, float(np.exp(refits - cost([whole] * len(folds)))))

    def climbs(rows: np.ndarray) -> list[SharedGP]:
        """From nothing: without a warp, with bends, and with mixing."""
        unit = start.unit[rows]
        gps = [replace(start, unit=unit).fit(y[rows], unbent, unmixed)]
        if best.bent.any():
            gps += [SharedGP.start(unit, start.bends, best.bent).fit(y[rows], best.bent, unmixed)]
            if best.mixed.any():
                gps += [gps[-1].fit(y[rows], best.bent, best.mixed)]
        return gps

    if plenty and learned:
        # So many runs cannot be fitted by chance, and a climb from nothing might miss a true ridge.
        warm = [
            replace(best.gp, unit=start.unit[~out]).fit(y[~out], best.bent, best.mixed, most=25)
            for out in folds
        ]
        return best, min(optimism(cost(warm), best.gp), _MOST_OPTIMISM)
    by_fold = [climbs(~out) for out in folds]
    costs = np.array([cost(list(gps)) for gps in zip(*by_fold, strict=True)])
    chance = 1 / np.sqrt(n)
    excess = optimism(costs[-1], best.gp)
    # Refits have fewer runs, which costs a complex warp most. So a modest one need only keep up.
    if excess < _MODEST and costs[-1] < costs.min() + chance:
        return best, excess
    rung = int(np.argmin(costs + chance * np.arange(len(costs))))
    if rung < len(costs) - 1:
        gp = climbs(np.ones(n, dtype=bool))[rung]
        best = replace(best, gp=gp, bent=best.bent if rung else unbent, mixed=unmixed)
    return best, optimism(costs[rung], best.gp)
