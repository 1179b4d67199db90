"""Latin hypercube designs."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.stats import qmc

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.types import Bounds, RandomSeed
from pmcalib.data.tables.inputs import Inputs, with_log_scale
from pmcalib.design.lattice import lattice_hypercube
from pmcalib.design.maximin import spread_apart
from pmcalib.design.orthogonal import orthogonal_hypercube, ranks

_METHODS = ("maximin", "orthogonal", "sobol", "random", "swaps")
# Chosen by hand, since swaps cost the square of the number of runs. A change here changes the
# design that a seed gives.
MOST_SWAPPED = 10_000


@announcing("Spreading the design")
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
    method : {"maximin", "orthogonal", "sobol", "random", "swaps"}
        "maximin" pushes the closest runs apart; above 10,000 runs it picks a well-spaced lattice.
        "swaps" pushes them apart at any size, in a time that grows with its square.
        "orthogonal" builds on an orthogonal array, and so also spreads every pair of inputs over a
        grid. It fills that grid evenly if `n_runs` is ``p ** 2``, for a prime `p` that is at least
        the number of inputs. "sobol" takes scrambled Sobol points, which it moves slightly, into
        their slices, unless `n_runs` is a power of 2.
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
    inputs = Inputs.from_bounds(bounds)
    count = require_count(n_runs, "n_runs")
    inputs, _ = with_log_scale(log_scale, inputs)
    require_memory(40.0 * count * len(inputs), f"A design of {count} runs", "Lower `n_runs`.")
    values = draw_hypercube(count, inputs, method, np.random.default_rng(random_seed))
    return inputs.to_frame(values)


def draw_hypercube(count: int, inputs: Inputs, method: str, rng: np.random.Generator) -> np.ndarray:
    """One design, `(count, inputs)`, in natural units."""
    if method not in _METHODS:
        raise ValueError(f"method={method!r} is unknown. Use one of {listing(_METHODS)}.")
    varies = inputs.high > inputs.low
    if method == "orthogonal":
        return inputs.from_unit(orthogonal_hypercube(count, len(inputs), rng))
    if method == "sobol":
        return inputs.from_unit(_sobol(count, len(inputs), rng))
    unit = qmc.LatinHypercube(len(inputs), rng=rng).random(count)
    if method == "maximin" and varies.sum() > 1 and count > MOST_SWAPPED:
        unit[:, varies] = lattice_hypercube(count, int(varies.sum()), rng)
    elif method in ("maximin", "swaps") and varies.sum() > 1 and count > 2:
        unit[:, varies] = spread_apart(unit[:, varies], rng)
    return inputs.from_unit(unit)


def _sobol(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """Scrambled Sobol points, each moved to its own slices. A power of 2 is there already."""
    points = qmc.Sobol(inputs, rng=rng).random_base2((count - 1).bit_length())[:count]
    return (ranks(points) + points * count % 1) / count
