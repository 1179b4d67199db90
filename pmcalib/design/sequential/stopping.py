"""Whether an emulator is good enough for the posterior, and can be believed when it says so."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from pmcalib.data.more_runs import read_inputs
from pmcalib.data.runs import Runs
from pmcalib.data.tables.inputs import NO_INPUTS
from pmcalib.design.sequential.errors import noise_precision, with_emulator_error
from pmcalib.design.sequential.survey import Survey
from pmcalib.emulators.source import Surrogate
from pmcalib.inference.flat import prior_spread
from pmcalib.inference.locate import STEP, about
from pmcalib.likelihood.linear import Mean

# The emulator may add a tenth to the variance, in the worst direction. That is an error of 0.3 sd
# in the mean, so a tenth of the sd would leave half the posteriors more than 0.5 sd off.
MOST_WIDENING = 1.1**0.5
# The other limits were chosen by hand. validation/sequential.py counts the wrong stops that they
# allow, and the runs that they cost.
# A plausible draw is unresolved beyond this widening, and this share of them may be.
_UNRESOLVED = 1.5
MOST_UNRESOLVED = 0.05
# A run's error may be this many times the sd that was claimed for it, plus this share of the noise.
MOST_SURPRISE = 3.0
_TRIFLE = 0.1
# A misfit above this many sds, at the root of its mean square, may mean a false mode.
MOST_MISFIT = 2.0
# The draws at which the widening is measured.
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
        checks = {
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
        return [words for words, passed in checks.items() if not passed]


def judge(
    survey: Survey,
    posterior: np.ndarray,
    plausible: np.ndarray,
    surprise: float,
    rng: np.random.Generator,
) -> Verdict:
    """From draws of the posterior and of the plausible region."""
    near = widenings(survey, rng.permutation(posterior)[:_N_JUDGED])
    far = widenings(survey, rng.permutation(plausible)[:_N_JUDGED])
    widening = float(np.quantile(near, 0.9, method="nearest"))
    unresolved = float(np.mean(far > _UNRESOLVED)) if len(far) else 0.0
    squares = survey.typical(posterior)[1]
    count = len(survey.calibration.y)
    misfit = np.sqrt(max(squares, 0) / count)
    chance = squares < chdtri(count, 1e-4)
    return Verdict(widening, unresolved, surprise, float(min(misfit, 1) if chance else misfit))


def widenings(survey: Survey, points: np.ndarray) -> np.ndarray:
    """By how much the emulators widen the posterior about each point, in the worst direction.

    To first order the parameters' precision is ``P = J' C^-1 J + diag(prior sd)^-2``. The widening
    is the root of the greatest eigenvalue of `P` without the emulators' error, relative to `P` with
    it. The directions include those of each unit of a `Varying` parameter.
    """
    calibration = survey.calibration
    moves = survey.run_map.is_parameter
    spread = prior_spread(survey.prior_draws[:, moves])
    mean = Mean.of(calibration.likelihood)

    def widening(point: np.ndarray) -> float:
        start, *ends = survey.run_map.values(about(point[None], moves))
        jacobian = mean.changes(start, ends) * spread / STEP
        try:
            exact, rough = (
                np.eye(len(spread))
                + with_emulator_error(calibration, start, k).information(jacobian)
                for k in (0.0, 1.0)
            )
            return np.sqrt(max(linalg.eigvalsh(exact, rough)[-1], 1.0))
        except (linalg.LinAlgError, ValueError):  # the density is zero there
            return np.inf

    return np.array([widening(point) for point in points])


def find_surprise(survey: Survey, posterior: np.ndarray, before: Surrogate, runs: Runs) -> float:
    """`Verdict.surprise` for runs that the emulator `before` had not seen.

    Outputs count by the precision of all their measurements, so an error too small for the
    experiments to see is no surprise.
    """
    [values] = survey.run_map.values(survey.typical(posterior)[0][None])
    precision = noise_precision(survey.run_map.member, values).sum(axis=0)
    x, t = read_inputs(runs, before.domain.controls or NO_INPUTS, before.domain.parameters)
    mean, variance = before.predict_mean(x, t)
    noise = before.run_noise(x, t, mean)
    if noise is not None:
        variance = variance + noise
    squares = np.nan_to_num(runs.outputs.read() - mean) ** 2
    ratios = squares @ precision / (variance @ precision + _TRIFLE**2)
    return float(np.sqrt(ratios.max()))
