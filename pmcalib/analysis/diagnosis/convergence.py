"""Whether a sampler has converged."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmcalib.analysis.diagnosis.report import Finding

#: The limits that Vehtari et al. (2021) recommend, for four chains.
MOST_RHAT = 1.01
LEAST_ESS = 400
#: Chosen by hand, so that one stray divergence in a few thousand draws passes.
MOST_DIVERGENT = 0.001
# Fewer draws in a chain cannot be split and ranked.
_FEWEST_DRAWS = 8


@dataclass(frozen=True)
class Convergence:
    """The worst of each measure, and the element that has it. The default has nothing to fault."""

    rhat: float = 1.0
    ess: float = np.inf
    #: The share of the draws that diverged.
    divergent: float = 0.0
    rhat_of: str = ""
    ess_of: str = ""

    @property
    def ok(self) -> bool:
        return self.rhat <= MOST_RHAT and self.ess >= LEAST_ESS and self.divergent < MOST_DIVERGENT


def measure_convergence(idata: xr.DataTree, names: Iterable[str]) -> Convergence:
    """Judge these variables of the posterior. Constants, and so a single draw, are ignored."""
    posterior = idata["posterior"].to_dataset()
    for dim in ("draw", "chain"):
        posterior = posterior if dim in posterior.dims else posterior.expand_dims(dim)
    rows = []
    for name in dict.fromkeys(names):
        array = posterior[name].transpose("chain", "draw", ...)
        rhat, ess = rhat_and_ess(array.to_numpy().reshape(*array.shape[:2], -1))
        for at, *row in zip(np.ndindex(array.shape[2:]), rhat, ess, strict=True):
            labels = [str(array[d].to_numpy()[i]) for d, i in zip(array.dims[2:], at, strict=True)]
            if not np.isnan(row[1]):
                rows.append((*row, f"{name}[{', '.join(labels)}]" if labels else name))
    stats = idata["sample_stats"].data_vars if "sample_stats" in idata.children else {}
    divergent = float(np.mean(stats["diverging"].to_numpy())) if "diverging" in stats else 0.0
    if not rows:
        return Convergence(divergent=divergent)
    rhat_most, _, rhat_of = max(rows)
    _, ess_least, ess_of = min(rows, key=lambda r: r[1])
    return Convergence(float(rhat_most), float(ess_least), divergent, rhat_of, ess_of)


def varies(draws: np.ndarray) -> np.ndarray:
    """Which columns of `(draws, columns)` differ by more than rounding."""
    return ~(np.ptp(draws, axis=0) <= 1e-14 * np.abs(draws).max(axis=0))


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank R-hat and bulk ESS of `(chain, draw, columns)`, or NaN for a constant."""
    from arviz_stats.base import array_stats

    chains, length, count = draws.shape
    rhat, ess = np.full((2, count), np.nan)
    moving = varies(draws.reshape(-1, count).astype(float))
    rhat[moving] = 1.0
    ess[moving] = chains
    if moving.any() and length >= _FEWEST_DRAWS:
        columns = np.moveaxis(draws[..., moving], 2, 0).astype(float)
        # The halves of a lone chain stand in for two.
        split = (
            columns if chains > 1 else columns[..., : length // 2 * 2].reshape(len(columns), 2, -1)
        )
        with np.errstate(all="ignore"):
            rhat[moving] = np.nan_to_num(array_stats.rhat(split), nan=np.inf, posinf=np.inf)
            ess[moving] = np.nan_to_num(array_stats.ess(columns, method="bulk"))
    # Chains that are each constant leave nothing but rounding to divide by.
    return np.where(rhat > 1e9, np.inf, rhat), ess


def check_convergence(worst: Convergence, *, stuck: bool) -> list[Finding]:
    """`stuck` says that theta is free, and yet the same in all of several draws."""
    faults = ["theta has the same value in every draw"] if stuck else []
    if worst.rhat > MOST_RHAT:
        faults.append(f"R-hat is {worst.rhat:.3f} for {worst.rhat_of}, above {MOST_RHAT}")
    if worst.ess < LEAST_ESS:
        faults.append(f"the bulk ESS is {int(worst.ess)} for {worst.ess_of}, below {LEAST_ESS}")
    if worst.divergent >= MOST_DIVERGENT:
        faults.append(f"{worst.divergent:.2%} of the draws diverged")
    if not faults:
        return []
    message = (
        f"The draws may not represent the posterior: {'; '.join(faults)}. Use `pc.sample`, which "
        "carries on until the chains converge. If that gave these draws, raise `draws` and "
        "`target_accept`, and mend any other finding first."
    )
    return [Finding("not_converged", message)]
