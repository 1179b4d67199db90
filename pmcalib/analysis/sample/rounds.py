"""Call `pm.sample` with more draws and smaller steps, until it converges."""

from collections.abc import Callable, Mapping
from typing import Any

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

# The least target acceptance rate of each round after the first.
_ACCEPTANCE = 0.9, 0.97, 0.99


class Rounds:
    """The options of `pm.sample`, and how far they may be raised."""

    def __init__(self, options: Mapping[str, Any], max_draws: int) -> None:
        self.options = {"chains": 4, "compute_convergence_checks": False, **options}
        self._max_draws, self._seed = max_draws, self.options.pop("random_seed", None)
        self._rng = np.random.default_rng(self._seed)
        #: Whether the user has stopped a round.
        self.interrupted = False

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
            found = judge(idata, model)
            if found.ok or self.interrupted:
                break
            if (harder := self._harder(options, idata, found, acceptance)) == options:
                break
            if mend is not None and (model := mend(idata)) is None:
                break
            options = harder
            mend = None
            self.say(
                f"R-hat is {found.rhat:.3f}, the ESS is {found.ess:.0f}, and {found.divergent:.2%} "
                f"of the draws diverged. Sampling again, with {options['draws']} draws a chain."
            )
            idata = self._sample(model, options)
        return idata

    def _sample(self, model: pm.Model, options: Mapping[str, Any]) -> xr.DataTree:
        # The first round takes the user's own seed, and so gives what `pm.sample` would.
        seed = self._seed
        self._seed = None
        seed = int(self._rng.integers(2**30)) if seed is None else seed
        own = {key: dict(v) if key == "nuts" else v for key, v in options.items()}
        has_bar = options.get("progressbar", True) and bars_are_visible()
        with announcing(None if has_bar else "Sampling"):
            idata = pm.sample(model=model, random_seed=seed, **own)
        posterior = idata["posterior"].to_dataset()
        self.interrupted = (
            posterior.sizes["draw"] < options.get("draws", 1000)
            or posterior.sizes["chain"] < (options["chains"] or 1)
            or any(bool(posterior[rv.name].isnull().any()) for rv in model.free_RVs)
        )
        return idata

    def _harder(
        self, options: Mapping[str, Any], idata: xr.DataTree, found: Convergence, acceptance: float
    ) -> dict[str, Any]:
        harder = {"draws": 1000, **options}
        draws = idata["posterior"].sizes["draw"]
        if found.rhat > MOST_RHAT or found.ess < LEAST_ESS:
            # R-hat's excess falls as the draws grow. Both aims leave room for chance.
            short = max(2 * (found.rhat - 1) / (MOST_RHAT - 1), 2 * LEAST_ESS / max(found.ess, 1))
            wanted = max(int(draws * np.clip(np.ceil(short), 2, 4)), 1000)
            harder["draws"] = max(min(wanted, self._max_draws), draws)
        if "diverging" in idata["sample_stats"] and options.get("step") is None:
            nuts = dict(options.get("nuts", {}))
            given = harder.pop("target_accept", nuts.get("target_accept", 0))
            least = max(acceptance, 0.95) if found.divergent >= MOST_DIVERGENT else _ACCEPTANCE[0]
            harder["nuts"] = nuts | {"target_accept": max(given, least)}
            harder["tune"] = max(options.get("tune") or 0, 1000)
        return harder if harder != {"draws": 1000, **options} else dict(options)


def judge(idata: xr.DataTree, model: pm.Model) -> Convergence:
    """The convergence of the free variables, and of theta where it is computed from them."""
    computed = [theta for theta in thetas(model) if theta in model.deterministics]
    return measure_convergence(idata, [v.name for v in model.free_RVs + computed])
