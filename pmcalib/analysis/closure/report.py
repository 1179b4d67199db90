"""Score the tests, and say in words what they show."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pmcalib.analysis.closure.calibrate import LIMITS, Calibrated
from pmcalib.analysis.closure.truths import ThetaPrior, Truth
from pmcalib.backend.runtime.messages import counted, listing

# All chosen by hand, to keep false alarms rare. The chance that a sound calibration has any
# parameter's coverage outside the stated range, and that it has any one's ranks called lopsided.
_CHANCE = 0.05
_LOPSIDED_CHANCE = 0.01
# A truth this many sds from the mean, and beyond every draw, is no bad luck.
_FAR = 5.0
# The emulator is blamed for a fault if its errors are this many times its own sd.
_OVERCONFIDENT = 1.5
# With fewer tests than this, only a gross fault shows.
_FEW = 20
# The characters in a line of the summary.
_WIDTH = 88


class Outcome(NamedTuple):
    """One test: its measurements `y`, the factor on their errors, and the posterior given them."""

    truth: Truth
    fold: int
    y: np.ndarray
    noise_sd: np.ndarray
    emulator_error: float
    posterior: Calibrated


def score(outcomes: Sequence[Outcome], prior: ThetaPrior, prob: float) -> xr.Dataset:
    """The numbers of the result. Only the tests that converged count towards the coverage."""
    each = np.array([_describe(outcome, prob) for outcome in outcomes])[:, :, prior.free]
    names = "true", "mean", "sd", "lower", "upper", "rank"
    table = dict(zip(names, each.transpose(1, 0, 2), strict=True))
    covered = (table["lower"] <= table["true"]) & (table["true"] <= table["upper"])
    posteriors = [outcome.posterior for outcome in outcomes]
    converged = np.array([posterior.converged for posterior in posteriors])
    count = int(converged.sum())
    size = covered.shape[1]
    coverage = np.full(size, np.nan)
    chance = np.full(2, np.nan)
    if count:
        coverage = covered[converged].mean(axis=0)
        chance = np.array(stats.binom.interval(1 - _CHANCE / size, count, prob)) / count
    variables: dict[str, object] = {
        "coverage": coverage.mean(),
        "coverage_by_parameter": ("parameter", coverage),
        "chance_lower": chance[0],
        "chance_upper": chance[1],
        **{key: (("test", "parameter"), array) for key, array in table.items()},
        "covered": (("test", "parameter"), covered),
        "prior_sd": ("parameter", prior.draws.std(axis=0)[prior.free]),
        "converged": ("test", converged),
        "r_hat": ("test", [posterior.convergence.rhat for posterior in posteriors]),
        "ess": ("test", [posterior.convergence.ess for posterior in posteriors]),
        "divergent": ("test", [posterior.convergence.divergent for posterior in posteriors]),
        "n_modes": ("test", [posterior.n_modes for posterior in posteriors]),
        "emulator_error": ("test", [outcome.emulator_error for outcome in outcomes]),
        "y": (("test", "measurement"), [outcome.y for outcome in outcomes]),
    }
    coords = {
        "test": np.arange(len(outcomes)),
        "parameter": prior.names[prior.free],
        "run": ("test", [outcome.truth.rows[0] for outcome in outcomes]),
        "fold": ("test", [outcome.fold for outcome in outcomes]),
    }
    return xr.Dataset(variables, coords, {"prob": prob})


def _describe(outcome: Outcome, prob: float) -> list[np.ndarray]:
    """The truth, mean, sd, lower end, upper end and rank, each `(parameters,)`."""
    true = outcome.truth.theta
    theta = outcome.posterior.draws["theta"]
    interval = np.quantile(theta, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return [true, theta.mean(axis=0), theta.std(axis=0), *interval, np.mean(theta < true, axis=0)]


def unconverged(result: xr.Dataset) -> str:
    """What to say of the tests whose chains failed, if any did."""
    failed = result["test"].to_numpy()[~result["converged"].to_numpy()]
    if not len(failed):
        return ""
    return (
        f"The chains did not converge in {len(failed)} of {counted(result.sizes['test'], 'test')} "
        f"({listing(failed)}): R-hat is above {LIMITS.rhat}, ESS below {LIMITS.ess}, or "
        f"{LIMITS.divergent:.0%} or more of the draws diverged. The coverage leaves those tests "
        "out. Raise `draws`, and check the chains of the real calibration with care."
    )


def summarise(result: xr.Dataset, method: str, cautions: Sequence[str]) -> str:
    """The verdict, a table by parameter, the `cautions`, and then the `method`."""
    kept = result.isel(test=result["converged"].to_numpy())
    paragraphs = [*cautions, method]
    if not kept.sizes["test"]:
        return "\n\n".join(textwrap.fill(text, _WIDTH) for text in paragraphs)
    count = kept.sizes["test"]
    z = (kept["mean"] - kept["true"]) / kept["sd"]
    columns = {
        "covered": [f"{hits} of {count}" for hits in kept["covered"].sum("test").to_numpy()],
        "mean rank": kept["rank"].mean("test"),
        "rms error / sd": np.sqrt((z**2).mean("test")),
        "sd / prior sd": kept["sd"].median("test") / kept["prior_sd"],
    }
    table = pd.DataFrame(columns, index=kept["parameter"].to_numpy())
    verdict, *rest = (textwrap.fill(text, _WIDTH) for text in [_verdict(kept, z), *paragraphs])
    return "\n\n".join([verdict, table.to_string(float_format="{:.2g}".format), *rest])


def _verdict(kept: xr.Dataset, z: xr.DataArray) -> str:
    """The first paragraph, for the tests that converged. `z` is each mean's error in sds."""
    names = kept["parameter"].to_numpy()
    count = kept.sizes["test"]
    coverage = kept["coverage_by_parameter"].to_numpy()
    rank = kept["rank"].to_numpy()
    low = float(kept["chance_lower"])
    high = float(kept["chance_upper"])
    text = (
        f"In {counted(count, 'test')}, the {kept.attrs['prob']:.0%} intervals covered "
        f"{float(kept['coverage']):.0%} of the truths. For each parameter, chance allows "
        f"{low:.0%} to {high:.0%}."
    )
    error = float(np.sqrt(np.mean(kept["emulator_error"].to_numpy() ** 2)))
    cause = " Check the noise and `priors`."
    if kept.attrs["data"] == "carried":
        cause += (
            " If the emulator's error exceeds the noise, carrying the runs to the sites can itself "
            "cost some 20 points of coverage."
        )
    if error > _OVERCONFIDENT:
        cause = (
            f" The emulator's errors at these runs are {error:.1f} times its own sd: add runs, or "
            "change its options."
        )
    findings = []
    narrow = coverage < low
    if narrow.any():
        findings.append(f"The intervals of {listing(names[narrow])} miss too often.")
    # The mean of uniform ranks has a variance of 1 / (12 n).
    shift = np.abs(rank.mean(axis=0) - 0.5) * np.sqrt(12 * count)
    biased = shift > stats.norm.isf(_LOPSIDED_CHANCE / 2 / len(names))
    if biased.any():
        findings.append(f"The posteriors of {listing(names[biased])} lie to one side too often.")
    far = np.any((np.abs(z.to_numpy()) > _FAR) & (np.abs(rank - 0.5) > 0.5 - 1e-9), axis=1)
    if tests := kept["test"].to_numpy()[far].tolist():
        findings.append(
            f"A truth lies over {_FAR:.0f} sds from its posterior in {counted(len(tests), 'test')} "
            f"({listing(tests, most=6)})."
        )
    if findings:
        return " ".join([text, *findings]) + cause
    wide = coverage > high
    if wide.any():
        return f"{text} The intervals of {listing(names[wide])} are wider than they need be."
    text += " There is no sign of a fault."
    if count < _FEW:
        text += " So few tests show only a gross one: `n_tests` or `folds` gives more."
    return text
