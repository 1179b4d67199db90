"""Whether an emulator is good enough for the posterior, and can be believed when it says so."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from pmcalib.data.more_runs import read_inputs
from pmcalib.data.runs import Runs
from pmcalib.data.tables.inputs import NO_INPUTS
from pmcalib.design.sequential.errors import noise_precision
from pmcalib.design.sequential.survey import Survey
from pmcalib.emulators.source import Surrogate
from pmcalib.inference.flat import prior_spread
from pmcalib.inference.locate import STEP, about

# The emulator may add a tenth to the variance, in the worst direction. That is an error of 0.3 sd
# in the mean, so a tenth of the sd would leave half the posteriors more than 0.5 sd off.
MOST_WIDENING = 1.1**0.5
# A plausible draw is unresolved beyond this widening, and this share of them may be.
_UNRESOLVED = 1.5
MOST_UNRESOLVED = 0.05
# A run's error may be this many times the sd that was claimed for it, plus this share of the noise.
MOST_SURPRISE = 3.0
_TRIFLE = 0.1
# A misfit above this many sds, at the root of its mean square, may mean a false mode.
MOST_MISFIT = 2.0
_N_JUDGED = 32
#: What the fields of a `Verdict` mean, for users.
LEGEND = (
    "The latest rounds. widening: of the posterior by the emulator. unresolved: the share of the "
    "plausible region that is known too roughly. surprise: the emulator's largest error at new "
    "runs, in its own sds. misfit: how far the best fit is from the data, in sds."
)


class Verdict(NamedTuple):
    """How things stand after a round.

    Attributes
    ----------
    widening : float
        Of the posterior by the emulator: in the worst direction, and at 9 draws of 10.
    unresolved : float
        The share of the plausible region where the emulator is too rough to tell.
    surprise : float
        The largest error of the emulator before at the latest runs, in its own sds. NaN at first.
    misfit : float
        The root mean square residual in sds, or at most 1 if chance explains it.
    """

    widening: float
    unresolved: float
    surprise: float
    misfit: float

    def objections(self) -> list[str]:
        """Why the loop may not stop."""
        found = {
            f"the emulator still widens the posterior up to {self.widening:.3g} times": (
                self.widening <= MOST_WIDENING
            ),
            f"{self.unresolved:.0%} of the region that could fit the data is known too roughly, "
            "and may hide another mode": self.unresolved <= MOST_UNRESOLVED,
            "no runs have tested the emulator's predictions": not np.isnan(self.surprise),
            f"the emulator missed one of the latest runs by {self.surprise:.3g} of its sds": (
                not self.surprise > MOST_SURPRISE
            ),
            f"the best fit misses the data by {self.misfit:.3g} sds, so it is a false mode, or the "
            "model needs a `discrepancy` or more noise": self.misfit <= MOST_MISFIT,
        }
        return [words for words, passed in found.items() if not passed]


def judge(
    survey: Survey,
    starts: np.ndarray,
    posterior: np.ndarray,
    plausible: np.ndarray,
    surprise: float,
    rng: np.random.Generator,
) -> Verdict:
    """`starts` are draws of the prior."""
    space = survey.space
    spread = prior_spread(starts[:, space.steers]) / STEP

    def widenings(draws: np.ndarray) -> np.ndarray:
        return np.array(
            [
                survey.density.widening(space.evaluate(about(at[None], space.steers))[2], spread)
                for at in rng.permutation(draws)[:_N_JUDGED]
            ]
        )

    widening = float(np.quantile(widenings(posterior), 0.9, method="nearest"))
    unresolved = float(np.mean(widenings(plausible) > _UNRESOLVED)) if len(plausible) else 0.0
    squares = survey.typical(posterior)[1]
    count = len(survey.density.calibration.y)
    misfit = np.sqrt(max(squares, 0) / count)
    chance = squares < chdtri(count, 1e-4)
    return Verdict(widening, unresolved, surprise, float(min(misfit, 1) if chance else misfit))


def find_surprise(survey: Survey, typical: np.ndarray, before: Surrogate, runs: Runs) -> float:
    """`Verdict.surprise` for runs that the emulator `before` had not seen.

    Outputs count by the precision of all their measurements, so an error too small for the
    experiments to see is no surprise.
    """
    [values] = survey.space.evaluate(typical[None])[2]
    precision = np.abs(noise_precision(survey.region, values)).sum(axis=0)
    x, t = read_inputs(runs, before.domain.controls or NO_INPUTS, before.domain.parameters)
    mean, variance = before.predict_mean(x, t)
    if (noise := before.run_noise(x, t, mean)) is not None:
        variance = variance + noise
    squares = np.nan_to_num(runs.outputs.read() - mean) ** 2
    ratios = squares @ precision / (variance @ precision + _TRIFLE**2)
    return float(np.sqrt(ratios.max()))
