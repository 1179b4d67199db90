"""Sample one test's posterior, from its own modes and at their own scales."""

from collections.abc import Callable
from itertools import cycle
from typing import NamedTuple

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from pmcalib.analysis.diagnosis.convergence import rhat_and_ess
from pmcalib.inference.bridge import SLIGHT, mode_shares, visits
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.search import ModeSearch

#: A rank needs less than a published posterior: 100 effective draws give it to 0.03 at 0.9.
MOST_R_HAT = 1.05
LEAST_ESS = 100
MOST_DIVERGENT = 0.02
_N_STARTS = 12
_N_CHAINS = 4
# Each attempt's multiple of the draws, target acceptance rate and greatest tree depth.
_ATTEMPTS = (1, 0.8, 6), (2, 0.9, 8), (4, 0.95, 8)
# Beyond this R-hat at the second attempt, a third is not worth its cost.
_HOPELESS = 1.2


class Sample(NamedTuple):
    """Weighted draws of the unconstrained variables, and the worst of their diagnostics."""

    points: np.ndarray
    weights: np.ndarray
    r_hat: float
    ess: float
    divergent: float
    n_modes: int = 1

    @property
    def converged(self) -> bool:
        return (
            self.r_hat <= MOST_R_HAT and self.ess >= LEAST_ESS and self.divergent <= MOST_DIVERGENT
        )


def sample(objective: FlatPosterior, draws: int, rng: np.random.Generator) -> Sample:
    """About `draws` from each mode. The search starts from the prior, never the truth."""
    parts: list[Sample] = []
    for _, mode, root in ModeSearch(objective, rng, _N_STARTS).modes(least_share=SLIGHT / 2):
        # Chains may find a way round the valley, and their draws then stand for this mode too.
        if not any(visits(part.points, mode, root) for part in parts):
            parts.append(_sample_mode(objective, mode, root, draws, rng))
    if len(parts) == 1:
        return parts[0]
    shares = mode_shares(objective.cost, [part.points for part in parts], rng)
    weighty = [part for part, share in zip(parts, shares, strict=True) if not share < SLIGHT]
    return Sample(
        np.vstack([part.points for part in parts]),
        np.concatenate([share * part.weights for part, share in zip(parts, shares, strict=True)]),
        max(part.r_hat for part in weighty),
        min(part.ess for part in weighty),
        max(part.divergent for part in weighty),
        len(weighty),
    )


def _sample_mode(
    objective: FlatPosterior,
    centre: np.ndarray,
    root: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> Sample:
    """Run short chains and, if they fail, longer ones in the shape that those found."""
    starts = centre[None]
    for factor, accept, depth in _ATTEMPTS:
        length = -(-factor * draws // _N_CHAINS)
        options = {"tune": 120 * factor, "target_accept": accept, "maxdepth": depth}
        chains, divergent = _nuts(objective, centre, root, starts, rng, draws=length, **options)
        points = chains.reshape(-1, len(centre))
        r_hats, sizes = rhat_and_ess(chains)
        # NaN means that the chains never moved.
        r_hat = np.nan_to_num(r_hats.max(), nan=np.inf)
        ess = np.nan_to_num(sizes.min())
        result = Sample(points, np.full(len(points), 1 / len(points)), r_hat, ess, divergent)
        if result.converged or (factor > 1 and r_hat > _HOPELESS):
            break
        centre = points.mean(axis=0)
        starts = chains[:, -1]
        root = _root(np.vstack([points - centre, root.T, -root.T]))
    return result


def _nuts(
    objective: FlatPosterior,
    centre: np.ndarray,
    root: np.ndarray,
    starts: np.ndarray,
    rng: np.random.Generator,
    **options: float,
) -> tuple[np.ndarray, float]:
    """Draws `(chains, draws, size)` made as ``centre + root @ z``, and the share that diverged."""
    size = len(centre)
    turns = cycle(np.linalg.solve(root, (starts - centre).T).T)

    def density(z: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = objective(centre + root @ z)
        return -cost, -gradient @ root

    def start(seed: int) -> np.ndarray:
        return next(turns) + np.random.default_rng(seed).uniform(-1, 1, size)

    def keeper(*seeds: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        return lambda z: {"point": centre + root @ z}

    model = from_pyfunc(
        size,
        lambda: density,
        keeper,
        [np.dtype(float)],
        [(size,)],
        ["point"],
        make_initial_point_fn=start,
    )
    # One core, since the chains share one function. A blocking call would swallow an interrupt.
    running = nutpie.sample(  # type: ignore[call-overload]
        model,
        chains=_N_CHAINS,
        cores=1,
        seed=int(rng.integers(2**32)),
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        **options,
    )
    try:
        trace = running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise
    return trace["posterior"]["point"].to_numpy(), float(trace["sample_stats"]["diverging"].mean())


def _root(offsets: np.ndarray) -> np.ndarray:
    """A root of the rows' second moment, which stays accurate for a thin cloud."""
    return np.linalg.qr(offsets / np.sqrt(len(offsets)), mode="r").T
