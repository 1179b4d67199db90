"""Call `pm.sample` with more draws and smaller steps, until it converges."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.diagnosis.convergence import (
    LEAST_ESS,
    MOST_DIVERGENT,
    MOST_RHAT,
    Convergence,
    measure_convergence,
)
from pmcalib.backend.runtime.announce import announcing, bars_are_visible
from pmcalib.backend.runtime.messages import LOG
from pmcalib.inference.variables import thetas

#: The fewest with which R-hat is reliable (Vehtari et al. 2021).
N_CHAINS = 4
# The default of `pm.sample`.
_USUAL_DRAWS = 1000
# The least target acceptance rates. Every later round has the first. After divergences, rounds two
# to four have these in turn, but none below 0.95. All are chosen by hand.
_ACCEPTANCE = 0.9, 0.97, 0.99
_ACCEPTANCE_IF_DIVERGENT = 0.95


class Limits(NamedTuple):
    """What counts as converged. The defaults are those of `diagnose`."""

    rhat: float = MOST_RHAT
    ess: float = LEAST_ESS
    divergent: float = MOST_DIVERGENT

    def are_met(self, convergence: Convergence) -> bool:
        return (
            convergence.rhat <= self.rhat
            and convergence.ess >= self.ess
            and convergence.divergent < self.divergent
        )


class Rounds:
    """The options of `pm.sample`, and how far they may be raised to meet the `limits`.

    Attributes
    ----------
    interrupted : bool
        Whether the user has stopped a round.
    n_steps : int
        The evaluations of the density in all the rounds so far, without their tuning.
    """

    def __init__(
        self, options: Mapping[str, Any], max_draws: int, limits: Limits | None = None
    ) -> None:
        self.options = {"chains": N_CHAINS, "compute_convergence_checks": False, **options}
        self.limits = limits or Limits()
        self.interrupted = False
        self.n_steps = 0
        self._max_draws = max_draws
        self._seed = self.options.pop("random_seed", None)
        self._rng = np.random.default_rng(self._seed)

    def say(self, message: str) -> None:
        if not self.options.get("quiet"):
            LOG.info(message)

    def run(
        self, model: pm.Model, mend: Callable[[xr.DataTree], pm.Model | None] | None = None
    ) -> xr.DataTree:
        """The last round's result.

        After a first round that fails, `mend` gives the model for the others, or None to stop.
        """
        options = self.options
        idata = self._sample(model, self.options)
        for acceptance in _ACCEPTANCE:
            last = judge(idata, model)
            if self.limits.are_met(last) or self.interrupted:
                break
            harder = self._harder(options, idata, last, acceptance)
            if harder is None:
                break
            model = model if mend is None else mend(idata)
            if model is None:
                break
            options = harder
            mend = None
            self.say(
                f"R-hat is {last.rhat:.3f}, the ESS is {last.ess:.0f}, and {last.divergent:.2%} "
                f"of the draws diverged. Sampling again, with {options['draws']} draws a chain."
            )
            idata = self._sample(model, options)
        return idata

    def _sample(self, model: pm.Model, options: Mapping[str, Any]) -> xr.DataTree:
        # The first round takes the user's own seed, and so gives what `pm.sample` would.
        seed = self._seed
        self._seed = None
        seed = int(self._rng.integers(2**30)) if seed is None else seed
        # `pm.sample` changes the dict `nuts` in place.
        copied = {key: dict(v) if key == "nuts" else v for key, v in options.items()}
        has_bar = options.get("progressbar", True) and bars_are_visible()
        with announcing(None if has_bar else "Sampling"):
            idata = pm.sample(model=model, random_seed=seed, **copied)
        posterior = idata["posterior"].to_dataset()
        # A stopped sampler returns fewer draws or chains, or pads its chains with NaN.
        self.interrupted = (
            posterior.sizes["draw"] < options.get("draws", _USUAL_DRAWS)
            or posterior.sizes["chain"] < (options["chains"] or 1)
            or any(bool(posterior[rv.name].isnull().any()) for rv in model.free_RVs)
        )
        stats = idata["sample_stats"].to_dataset()
        n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.n_steps += int(stats["n_steps"].sum()) if "n_steps" in stats else n_draws
        return idata

    def _harder(
        self, options: Mapping[str, Any], idata: xr.DataTree, last: Convergence, acceptance: float
    ) -> dict[str, Any] | None:
        """The options for the round after `idata`, or None if none can be raised."""
        limits = self.limits
        current = {"draws": _USUAL_DRAWS, **options}
        harder = dict(current)
        draws = idata["posterior"].sizes["draw"]
        if last.rhat > limits.rhat or last.ess < limits.ess:
            # R-hat's excess falls as 1 / draws, and the ESS grows with them. Double for safety.
            factor = 2 * max((last.rhat - 1) / (limits.rhat - 1), limits.ess / max(last.ess, 1))
            wanted = max(
                int(draws * np.clip(np.ceil(np.nan_to_num(factor, nan=4)), 2, 4)), _USUAL_DRAWS
            )
            harder["draws"] = max(min(wanted, self._max_draws), draws)
        if "diverging" in idata["sample_stats"] and options.get("step") is None:
            nuts = dict(options.get("nuts", {}))
            given = harder.pop("target_accept", nuts.get("target_accept", 0))
            least = _ACCEPTANCE[0]
            if last.divergent >= limits.divergent:
                least = max(acceptance, _ACCEPTANCE_IF_DIVERGENT)
            harder["nuts"] = nuts | {"target_accept": max(given, least)}
            harder["tune"] = max(options.get("tune") or 0, _USUAL_DRAWS)
        return None if harder == current else harder


def judge(idata: xr.DataTree, model: pm.Model) -> Convergence:
    """The convergence of the free variables, and of theta where it is computed from them."""
    computed = [theta for theta in thetas(model) if theta in model.deterministics]
    return measure_convergence(idata, [v.name for v in model.free_RVs + computed])
