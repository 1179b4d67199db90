"""Which inputs the output depends on: Sobol' indices and main effects.

    main[i] = Var(E[f | input i]) / Var(f)        total[i] = E[Var(f | all but i)] / Var(f)

SciPy estimates both from the outputs at two samples `a` and `b`, each `(samples, inputs)`, and at
`a` with its column `i` taken from `b`.
"""

import numpy as np
import xarray as xr
from scipy import stats

from pmcalib.analysis.response import Response
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.options import fit_generator, require_count, require_flag
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.types import Bounds, RandomSeed, TableLike
from pmcalib.data.captions import attach
from pmcalib.data.simulator import Simulator
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.scales import scale_groups


@announcing("Computing Sobol' indices")
def sobol_indices(
    source: Simulator | Emulator,
    *,
    x: TableLike | None = None,
    bounds: Bounds | None = None,
    n_samples: int = 4096,
    scaling: str = "auto",
    pairwise: bool = False,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """The share of the output's variance that is due to each input.

    The inputs are independent and uniform over their bounds, or log-uniform if in the source's
    `log_scale`. An emulator's mean stands for the simulator, so check it first with
    `cross_validate`.

    Parameters
    ----------
    source : Simulator or a fitted emulator
    x : (sites, controls), optional
        Hold the control inputs here. By default an emulator's vary over the design.
    bounds : dict, optional
        Other ranges for some of the inputs.
    n_samples : int
        A power of 2. The source is evaluated at ``n_samples * (inputs + 2)`` points.
    scaling : {"auto", "pooled", "per_output"}
        In the overall indices, "pooled" weighs outputs by their variance and "per_output" weighs
        them equally. "auto" pools outputs on a numeric `index`.
    pairwise : bool
        Also find the share of each pair of inputs, beyond that of the two alone. It takes another
        ``n_samples * inputs`` points, and leaves the other indices as they are.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    xarray.Dataset
        `main` (the input alone) and `total` (with its interactions), over the dimension `input`.
        With several outputs or sites these are overall, and `main_by_output` and
        `total_by_output` are `(input[, site][, index])`. An output that never changes has zeros.
        `pairwise` and `pairwise_by_output` have the further dimension `other_input`, and NaN for
        an input with itself. `plot_main_effects` draws the result.
    """
    response = Response(source, x, bounds)
    n = require_count(n_samples, "n_samples", 2)
    if n & (n - 1):
        raise ValueError(f"`n_samples` is {n}. Give a power of 2, such as {2 ** n.bit_length()}.")
    count = len(response.inputs)
    groups = scale_groups(response.index, scaling)
    job = f"Sobol' indices of {response.size} outputs from {n} samples"
    kept = count if require_flag(pairwise, "pairwise") else 0
    size = (96.0 * n + 8.0 * kept * (n + 4 * count)) * response.size
    advice = "Lower `n_samples`, or leave out `pairwise`." if pairwise else "Lower `n_samples`."
    require_memory(size, job, advice)
    unit = stats.qmc.Sobol(2 * count, rng=fit_generator(random_seed)).random(n)
    a = response.from_unit(unit[:, :count])
    b = response.from_unit(unit[:, count:])

    main, total = np.empty((2, count, response.size))
    # What each input does to the output at `a`, when it takes its value from `b`.
    changes = np.empty((kept, response.size, n))
    pairs = np.empty((kept, kept, response.size))
    with progress("Sobol' indices", count + kept, show=progressbar) as advance:
        at_a = response(a).T
        at_b = response(b).T
        # One input at a time, so that memory does not grow with their number.
        for i in range(count):
            mixed = response(np.where(np.arange(count) == i, b, a)).T
            indices = stats.sobol_indices(
                # SciPy fails on one input of one output, so the input is given twice.
                func={"f_A": at_a, "f_B": at_b, "f_AB": np.stack([mixed, mixed])},
                n=n,
            )
            main[i] = indices.first_order[..., 0]
            total[i] = indices.total_order[..., 0]
            if pairwise:
                changes[i] = mixed - at_a
            advance()
        # A change by one input at `a` and one by another at `b` covary by their interaction alone.
        for i in range(kept):
            change = response(np.where(np.arange(count) == i, a, b)).T - at_b
            pairs[i] = np.einsum("jon,on->jo", changes, change) / n
            advance()
    varies = np.ptp(at_a, axis=1) > 1e-13 * np.abs(at_a).max(axis=1)
    variance = (at_a.var(axis=1) + at_b.var(axis=1)) * varies
    weight = _weights(variance, np.tile(groups, response.n_sites))

    variables: dict[str, object] = {}
    dims = {"input": count} | ({"site": response.n_sites} if response.n_sites > 1 else {})
    dims |= {} if response.index is None else {"index": len(response.index)}
    for name, values in {"main": main * varies, "total": total * varies}.items():
        variables[name] = "input", values @ weight
        if len(dims) > 1:
            variables[f"{name}_by_output"] = list(dims), values.reshape(*dims.values())
    coords = {"input": list(response.inputs.names)}
    if pairwise:
        # The two orders of a pair are separate estimates, and `variance` is twice the output's.
        shares = (pairs + pairs.transpose(1, 0, 2)) / np.where(varies, variance, np.inf)
        shares[range(count), range(count)] = np.nan
        coords["other_input"] = coords["input"]
        both = {"input": count, "other_input": count} | dims
        variables["pairwise"] = list(coords), shares @ weight
        if len(dims) > 1:
            variables["pairwise_by_output"] = list(both), shares.reshape(*both.values())
    result = attach(xr.Dataset(variables, coords), response.captions)
    return result if response.index is None else response.index.label(result)


def _weights(variance: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each output's share of the variance, once every group is scaled to a mean variance of 1."""
    pooled = (np.bincount(groups, variance) / np.bincount(groups))[groups]
    scaled = variance / np.where(pooled > 0, pooled, 1)
    return scaled / (scaled.sum() or 1)


def main_effects(
    response: Response, n_levels: int, n_samples: int, rng: np.random.Generator, progressbar: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each input's levels, and the output there `(levels, size)` averaged over the others."""
    inputs = response.inputs
    effects = []
    job = f"Main effects on {response.size} outputs from {n_samples} samples"
    require_memory(32.0 * n_samples * response.size, job, "Lower `n_samples`.")
    unit = stats.qmc.Sobol(len(inputs), rng=rng).random_base2((n_samples - 1).bit_length())
    # The same sample serves every level, so that the curves are smooth.
    sample = response.from_unit(unit[:n_samples])
    with progress("Main effects", len(inputs), show=progressbar) as advance:
        for i in range(len(inputs)):
            spaced = np.geomspace if i in inputs.logged else np.linspace
            levels = spaced(inputs.low[i], inputs.high[i], n_levels)
            if i in inputs.levels:
                levels = np.arange(float(len(inputs.levels[i])))
            points = np.where(np.arange(len(inputs)) == i, levels[:, None, None], sample)
            # Levels go in parts, to bound the memory that the source may need.
            parts = np.array_split(
                points, min(len(levels), 1 + points.size * response.size // 2**26)
            )
            means = [
                response(part.reshape(-1, len(inputs)))
                .reshape(len(part), n_samples, -1)
                .mean(axis=1)
                for part in parts
            ]
            effects.append((levels, np.vstack(means)))
            advance()
    return effects
