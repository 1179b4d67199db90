"""Score the tests, and say in words what they show."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pmcalib.analysis.closure.chains import LEAST_ESS, MOST_DIVERGENT, MOST_R_HAT, Sample
from pmcalib.analysis.closure.truths import Prior, Truth
from pmcalib.backend.runtime.messages import counted, listing

# The chance that a sound calibration has the coverage of any parameter outside the stated range.
_CHANCE = 0.05
# A truth this many sds from the mean, and beyond every draw, is no bad luck.
_FAR = 5.0
# With fewer tests than this, only a gross fault shows.
_FEW = 20


class Outcome(NamedTuple):
    """One test. `theta` holds the draws of `sample` in natural units."""

    truth: Truth
    fold: int
    y: np.ndarray
    noise_sd: np.ndarray
    emulator_error: float
    sample: Sample
    theta: np.ndarray


def score(outcomes: Sequence[Outcome], prior: Prior, prob: float) -> xr.Dataset:
    """The numbers of the result. Only the tests that converged count towards the coverage."""
    each = np.array([_describe(outcome, prob) for outcome in outcomes])[:, :, prior.free]
    names = "true", "mean", "sd", "lower", "upper", "rank"
    table = dict(zip(names, each.transpose(1, 0, 2), strict=True))
    covered = (table["lower"] <= table["true"]) & (table["true"] <= table["upper"])
    samples = [outcome.sample for outcome in outcomes]
    converged = np.array([sample.converged for sample in samples])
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
        **{
            key: ("test", [getattr(sample, key) for sample in samples])
            for key in ("r_hat", "ess", "divergent", "n_modes")
        },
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
    true = outcome.truth.theta
    theta = outcome.theta
    weights = outcome.sample.weights
    mean = weights @ theta
    ends = [(1 - prob) / 2, (1 + prob) / 2]
    interval = np.quantile(theta, ends, axis=0, weights=weights, method="inverted_cdf")
    rank = np.minimum(weights @ (theta < true), 1)
    return [true, mean, np.sqrt(weights @ (theta - mean) ** 2), *interval, rank]


def unconverged(result: xr.Dataset) -> str:
    """What to say of the tests whose chains failed, if any did."""
    failed = result["test"].to_numpy()[~result["converged"].to_numpy()]
    return bool(len(failed)) * (
        f"The chains did not converge in {len(failed)} of {counted(result.sizes['test'], 'test')} "
        f"({listing(failed)}): R-hat is above {MOST_R_HAT}, ESS below {LEAST_ESS}, or over "
        f"{MOST_DIVERGENT:.0%} of the draws diverged. The coverage leaves those tests out. Raise "
        "`draws`, and check the chains of the real calibration with care."
    )


def summarise(result: xr.Dataset, method: str, cautions: Sequence[str]) -> str:
    """The verdict, a table by parameter, the `cautions`, and then the `method`."""
    kept = result.isel(test=result["converged"].to_numpy())
    paragraphs = [*cautions, method]
    if not kept.sizes["test"]:
        return "\n\n".join(textwrap.fill(text, 88) for text in paragraphs)
    count = kept.sizes["test"]
    z = (kept["mean"] - kept["true"]) / kept["sd"]
    columns = {
        "covered": [f"{hits} of {count}" for hits in kept["covered"].sum("test").to_numpy()],
        "mean rank": kept["rank"].mean("test"),
        "rms error / sd": np.sqrt((z**2).mean("test")),
        "sd / prior sd": kept["sd"].median("test") / kept["prior_sd"],
    }
    table = pd.DataFrame(columns, index=kept["parameter"].to_numpy())
    verdict, *rest = (textwrap.fill(text, 88) for text in [_verdict(kept, z), *paragraphs])
    return "\n\n".join([verdict, table.to_string(float_format="{:.2g}".format), *rest])


def _verdict(kept: xr.Dataset, z: xr.DataArray) -> str:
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
    if error > 1.5:
        cause = (
            f" The emulator's errors at these runs are {error:.1f} times its own sd: add runs, or "
            "change its options."
        )
    findings = []
    if (narrow := coverage < low).any():
        findings.append(f"The intervals of {listing(names[narrow])} miss too often.")
    # The mean of uniform ranks has a variance of 1 / (12 n).
    shift = np.abs(rank.mean(axis=0) - 0.5) * np.sqrt(12 * count)
    if (biased := shift > stats.norm.isf(0.005 / len(names))).any():
        findings.append(f"The posteriors of {listing(names[biased])} lie to one side too often.")
    far = np.any((np.abs(z.to_numpy()) > _FAR) & (np.abs(rank - 0.5) > 0.5 - 1e-9), axis=1)
    if tests := kept["test"].to_numpy()[far].tolist():
        findings.append(
            f"A truth lies over {_FAR:.0f} sds from its posterior in {counted(len(tests), 'test')} "
            f"({listing(tests, most=6)})."
        )
    if findings:
        return " ".join([text, *findings]) + cause
    if (wide := coverage > high).any():
        return f"{text} The intervals of {listing(names[wide])} are wider than they need be."
    few = " So few tests show only a gross one: `n_tests` or `folds` gives more." * (count < _FEW)
    return f"{text} There is no sign of a fault.{few}"
