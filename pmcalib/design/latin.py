"""Latin hypercube designs."""

from collections.abc import Iterable
from math import isqrt

import numpy as np
import pandas as pd
from scipy.stats import qmc

from pmcalib.data.tables.inputs import Inputs, with_log_scale
from pmcalib.design.maximin import spread_apart
from pmcalib.runtime.memory import require_memory
from pmcalib.runtime.messages import listing
from pmcalib.runtime.options import require_count
from pmcalib.runtime.types import Bounds, RandomSeed

_METHODS = ("maximin", "orthogonal", "random")


def latin_hypercube(
    n_runs: int,
    bounds: Bounds,
    *,
    method: str = "maximin",
    log_scale: str | Iterable[str] | None = None,
    random_seed: RandomSeed = None,
) -> pd.DataFrame:
    """A design with one run in each of `n_runs` equal slices of every input.

    Parameters
    ----------
    n_runs : int
    bounds : dict
        From each input's name to `(low, high)`.
    method : {"maximin", "orthogonal", "random"}
        "maximin" pushes the closest runs apart. "orthogonal" builds on an orthogonal array, and so
        also fills a `p` by `p` grid evenly for every pair of inputs. It needs `n_runs` to be a
        multiple of ``p ** 2``, for a prime `p` that is at least the number of inputs less one.
    log_scale : list of str, optional
        Positive inputs whose slices are equal in the logarithm. The table does not remember them:
        name them again to `Ensemble`, `Simulator` or `run_design`.
    random_seed : int or numpy.random.Generator, optional
        Give one to make the same design again, as for a checkpoint.

    Returns
    -------
    pandas.DataFrame
        One row per run, and one column per input.

    Examples
    --------
    >>> latin_hypercube(50, {"height": (0.2, 4.0), "g": (6, 15)}, random_seed=1).shape
    (50, 2)
    """
    inputs, count = Inputs.from_bounds(bounds), require_count(n_runs, "n_runs")
    inputs, _ = with_log_scale(log_scale, inputs)
    require_memory(40.0 * count * len(inputs), f"A design of {count} runs", "Lower `n_runs`.")
    values = draw_hypercube(count, inputs, method, np.random.default_rng(random_seed))
    return inputs.to_frame(values)


def draw_hypercube(count: int, inputs: Inputs, method: str, rng: np.random.Generator) -> np.ndarray:
    """One design, `(count, inputs)`, in natural units."""
    if method not in _METHODS:
        raise ValueError(f"method={method!r} is unknown. Use one of {listing(_METHODS)}.")
    if method == "orthogonal":
        unit = _orthogonal(count, len(inputs), rng)
    else:
        unit = qmc.LatinHypercube(len(inputs), rng=rng).random(count)
    varies = inputs.high > inputs.low
    if method == "maximin" and varies.sum() > 1 and count > 2:
        unit[:, varies] = spread_apart(unit[:, varies], rng)
    return inputs.from_unit(unit)


def _orthogonal(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """Stack orthogonal arrays of strength 2, and split each level into slices (Tang 1993)."""
    p = _levels(count, inputs)
    if not p:
        below = next((n for n in range(count, 3, -1) if _levels(n, inputs)), None)
        above = next(n for n in range(count, count + 4 * (inputs + 1) ** 2) if _levels(n, inputs))
        raise ValueError(
            f"`n_runs` is {count}, but an orthogonal design in {inputs} inputs needs a multiple of "
            f"p ** 2 for a prime p of at least {max(2, inputs - 1)}. Use "
            f"{f'{below} or ' if below else ''}{above} runs, or method='maximin'."
        )
    arrays = [
        qmc.LatinHypercube(inputs, strength=2, scramble=False, rng=rng).random(p * p)
        for _ in range(count // p**2)
    ]
    shuffled = np.floor(np.vstack(arrays) * p) + rng.random((count, inputs))
    ranks = shuffled.argsort(axis=0).argsort(axis=0)
    return rng.permutation((ranks + rng.random(ranks.shape)) / count)


def _levels(count: int, inputs: int) -> int:
    """The largest prime that suits an orthogonal array of this size, or 0."""
    for p in range(isqrt(count), max(2, inputs - 1) - 1, -1):
        if count % p**2 == 0 and all(p % q for q in range(2, isqrt(p) + 1)):
            return p
    return 0
