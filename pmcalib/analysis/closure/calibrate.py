"""Calibrate to one test's measurements, by the steps of `calibration_model` and `pc.sample`."""

import warnings
from typing import NamedTuple

import numpy as np

from pmcalib.analysis.diagnosis.convergence import Convergence
from pmcalib.analysis.draws import read_draws
from pmcalib.analysis.sample.converge import converge
from pmcalib.analysis.sample.rounds import N_CHAINS, Limits, Rounds
from pmcalib.model.builder import assemble
from pmcalib.model.recipe import Recipe

#: A rank needs less than a published posterior: 100 effective draws give it to 0.03 at 0.9. The
#: other two are chosen by hand, as what sound chains of that length seldom exceed.
LIMITS = Limits(rhat=1.05, ess=100, divergent=0.02)
# Chains that fail get up to this many times the draws. Chosen by hand to bound the cost.
_MOST_GROWTH = 4


class Calibrated(NamedTuple):
    """One posterior.

    Attributes
    ----------
    draws : dict
        Of each declared value that is sampled, `(draws, ...)`.
    convergence : Convergence
        The worst of any mode.
    n_modes : int
    n_steps : int
        How often the sampler evaluated the density, without its tuning.
    """

    draws: dict[str, np.ndarray]
    convergence: Convergence
    n_modes: int = 1
    n_steps: int = 0

    @property
    def converged(self) -> bool:
        return LIMITS.are_met(self.convergence)


def calibrate(recipe: Recipe, draws: int, rng: np.random.Generator) -> Calibrated:
    """Build the recipe's model, and take about `draws` from its posterior over all the chains."""
    length = -(-draws // N_CHAINS)
    seed = int(rng.integers(2**30))
    options = {"draws": length, "random_seed": seed, "quiet": True, "progressbar": False}
    rounds = Rounds(options, _MOST_GROWTH * length, LIMITS)
    # These data are not the user's, who learns of modes and of failed chains from the result.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = assemble(recipe)
        idata, convergence, n_modes = converge(model, rounds)
    if rounds.interrupted:  # `pm.sample` returns what it has
        raise KeyboardInterrupt
    names = model["y"].owner.op.calibration.names
    stored = read_draws(idata, model, list(names.values()))
    pooled = {key: np.concatenate(stored[name].to_numpy()) for key, name in names.items()}
    return Calibrated(pooled, convergence, n_modes, rounds.n_steps)
