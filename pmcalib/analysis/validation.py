"""Check an emulator against runs that it is not shown."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing, type_of, warn
from pmcalib.backend.runtime.options import fit_generator, require_count, require_probability
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.types import RandomSeed
from pmcalib.data.captions import attach
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.grids.index import Index
from pmcalib.data.more_runs import on_grid, output_order, read_inputs, sites_of
from pmcalib.data.runs import Runs
from pmcalib.data.tables.inputs import NO_INPUTS
from pmcalib.emulators.custom.emulator import CustomEmulator
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.source import Surrogate
from pmcalib.gp.leave_out import LeftOut

# The share of the squared error that may lie outside the stored outputs without a warning.
# Chosen by hand: it changes an sd by 5%.
_MOST_UNSEEN = 0.1
# A default basis leaves out less than this share of the outputs' variance, however good its GPs.
_TRIFLE = 1e-6


@announcing("Cross-validating")
def cross_validate(
    emulator: Emulator | type[Emulator],
    runs: Ensemble | None = None,
    *,
    folds: int | None = None,
    prob: float = 0.95,
    max_runs: int | None = 2000,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **fit_options: object,
) -> xr.Dataset:
    """Predict runs without showing them to the emulator, and score the predictions.

    Runs with the same inputs are always left out together. Values that a run did not produce are
    not scored. The `sd` for a stochastic simulator includes the noise of the run that is predicted,
    and its emulator stores the mean of each set of replicates.

    Parameters
    ----------
    emulator : a fitted emulator, or an emulator class
        A fitted emulator leaves out its own runs in closed form. That is quick, but it flatters:
        the basis, lengthscales and variance were fitted to those runs too. A class is fitted anew
        for each fold, which does not.
    runs : Ensemble, optional
        A class needs them. A fitted emulator is scored on these instead of the runs that it
        stores, and any that it has never seen make a plain hold-out test.
    folds : int, optional
        The default is leave-one-out for a fitted emulator, and 5 for a class.
    prob : float
        The probability of the central intervals.
    max_runs : int or None
        Score a random sample of at most this many runs. The others still serve to predict them.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    **fit_options
        Passed to the class's `fit`.

    Returns
    -------
    xarray.Dataset
        The numbers `rmse`, `coverage` and `interval_score` (lower is better), and `true`, `mean`
        and `sd`, shaped `(run,)` or `(run, index)`. With several outputs it also has
        `rmse_by_output`, `coverage_by_output` and `interval_score_by_output`.
    """
    refit = isinstance(emulator, type) and issubclass(emulator, Emulator)
    if not refit and not isinstance(emulator, Emulator):
        raise TypeError(
            f"`emulator` is {type_of(emulator)}. Give a fitted emulator, or a class and "
            "the runs, as in `cross_validate(GPEmulator, runs)`."
        )
    if emulator is CustomEmulator or (isinstance(emulator, CustomEmulator) and runs is None):
        raise TypeError(
            "A `CustomEmulator` stores no runs and cannot be refitted. Pass the emulator itself, "
            "and runs that it was not trained on: `cross_validate(emulator, runs)`."
        )
    if (refit or runs is not None) and not isinstance(runs, Ensemble):
        raise TypeError(f"`runs` is {type_of(runs)}. Give an `Ensemble(t=..., y=...)`.")
    if fit_options and not refit:
        raise TypeError(
            f"{listing(fit_options)} can only be passed to a fit, and `emulator` is already "
            f"fitted. Pass the class: `cross_validate({type(emulator).__name__}, runs, ...)`."
        )
    require_probability(prob)
    rng = fit_generator(random_seed)
    given = None if runs is None else core(runs)
    fitted = cast(Emulator, emulator)  # used only where `refit` is false
    if given is not None and not refit:
        fitted = wrap(type(fitted), core(fitted).for_sites(sites_of(given)))
        given = on_grid(given, core(fitted).domain.index)
    domain = given.domain if refit and given is not None else core(fitted).domain
    total = len(core(fitted).run_inputs() if given is None else given)
    count = total if max_runs is None else min(total, require_count(max_runs, "max_runs"))
    outputs = 1 if domain.index is None else len(domain.index)
    job = f"Scoring {outputs} outputs of {count} runs"
    require_memory(64.0 * count * outputs, job, "Lower `max_runs`.")
    rows = np.sort(rng.permutation(total)[:count])

    if given is None:
        left = _stored(core(fitted), rows, _assign(core(fitted).run_inputs(), folds, rng))
    elif refit:
        fold = _assign(given.unit_inputs(), folds, rng, default=5)
        left = _refitted(emulator, given, rows, fold, rng, progressbar, fit_options)
    else:
        left = _given(core(fitted), given.take(rows), folds, rng)
    return attach(_score(left, rows, domain.index, prob), domain.captions)


def _assign(
    points: np.ndarray, folds: int | None, rng: np.random.Generator, default: int | None = None
) -> np.ndarray:
    """A fold for each run, such that replicates share one."""
    first, group = distinct_rows(points)
    if len(first) < 2:
        raise ValueError("All the runs have the same inputs, so none can be left out.")
    if folds is None and default is None:
        return group
    count = min(default or 0, len(first)) if folds is None else require_count(folds, "folds", 2)
    if count > len(first):
        raise ValueError(
            f"`folds` is {count}, but the runs have only {len(first)} distinct inputs. Use fewer."
        )
    return (rng.permutation(len(first)) % count)[group]


def _stored(emulator: Surrogate, rows: np.ndarray, fold: np.ndarray) -> LeftOut:
    left = emulator.leave_out(rows, fold)
    if left.unseen is not None:
        unseen = left.unseen.mean()
        error = np.mean((left.true - left.mean) ** 2)
        if unseen > max(_MOST_UNSEEN * (unseen + error), _TRIFLE * left.true.var(axis=0).mean()):
            warn(
                f"{unseen / (unseen + error):.0%} of the squared error lies outside the basis, "
                "where the emulator does not store its runs. `rmse` includes it, but the other "
                "results do not. Pass the runs too: `cross_validate(emulator, runs)`."
            )
    return left


def _given(emulator: Surrogate, runs: Runs, folds: int | None, rng: np.random.Generator) -> LeftOut:
    """Leave out those of `runs` that the emulator holds, and simply predict the others."""
    domain = emulator.domain
    controls = emulator.domain.controls or NO_INPUTS
    order = output_order(runs.index, domain.index)
    true = runs.outputs.read()[:, order]
    sd = None if runs.sd is None else runs.sd.read()[:, order]
    x, t = read_inputs(runs, controls, domain.parameters)
    held = emulator.run_inputs()
    if not len(held):
        if folds is not None:
            raise ValueError(f"A `{emulator.kind}` has no runs to leave out. Leave out `folds`.")
        mean, variance = emulator.predict_mean(x, t)
        return LeftOut(true, mean, variance + _noise(emulator, x, t, mean, sd))
    unit = domain.encode(x, t)
    # Loose enough to know the same runs again after single precision or a text file.
    first, group = distinct_rows(np.vstack([held, unit]), tolerance=1e-6, like=held)
    twin = first[group[len(held) :]]
    seen = twin < len(held)
    mean, variance = np.empty((2, *true.shape))
    if seen.any():
        rows, back = np.unique(twin[seen], return_inverse=True)
        left = emulator.leave_out(rows, _assign(held, folds, rng))
        mean[seen] = left.mean[back]
        of_mean = left.variance - (0 if left.noise is None else left.noise)
        variance[seen] = (of_mean + (0 if left.unseen is None else left.unseen))[back]
    if not seen.all():
        mean[~seen], variance[~seen] = emulator.predict_mean(x[~seen], t[~seen])
    return LeftOut(true, mean, variance + _noise(emulator, x, t, mean, sd))


def _noise(
    emulator: Surrogate, x: np.ndarray, t: np.ndarray, mean: np.ndarray, sd: np.ndarray | None
) -> np.ndarray | float:
    """The variance of runs about the simulator's mean: from their own `sd`, if they have one."""
    if sd is not None:
        return sd**2
    learned = emulator.run_noise(x, t, mean)
    return 0.0 if learned is None else learned


def _refitted(
    kind: Any,
    runs: Runs,
    rows: np.ndarray,
    fold: np.ndarray,
    rng: np.random.Generator,
    progressbar: bool,
    options: Mapping[str, object],
) -> LeftOut:
    true = runs.outputs.take(rows).read()
    labels = np.unique(fold[rows])
    mean, variance = np.empty((2, *true.shape))
    with progress("Cross-validating", len(labels), show=progressbar) as advance:
        for label in labels:
            held_out = fold[rows] == label
            rest = wrap(Ensemble, runs.take(fold != label))
            fitted = kind.fit(rest, random_seed=rng, progressbar=False, **options)
            out = runs.take(rows[held_out])
            mean[held_out], of_mean = core(fitted).predict_mean(out.x, out.t)
            sd = None if out.sd is None else out.sd.read()
            variance[held_out] = of_mean + _noise(core(fitted), out.x, out.t, mean[held_out], sd)
            advance()
    return LeftOut(true, mean, variance)


def _score(left: LeftOut, rows: np.ndarray, index: Index | None, prob: float) -> xr.Dataset:
    sd = np.sqrt(np.maximum(left.variance, 0))
    made = np.isfinite(left.true)
    if left.filled is not None:
        made &= ~left.filled
    true = np.where(made, left.true, left.mean)
    counts = made.sum(axis=0)
    error = np.abs(true - left.mean)
    half = ndtri((1 + prob) / 2) * sd
    rounding = 8 * np.spacing(np.abs(true).max(axis=0))

    def by_output(values: np.ndarray) -> np.ndarray:
        return np.sum(values, axis=0, where=made) / np.where(counts > 0, counts, np.nan)

    def overall(values: np.ndarray, among: np.ndarray) -> float:
        return float(np.average(values[among], weights=counts[among]))

    squared = by_output(error**2 + (0 if left.unseen is None else left.unseen))
    covered = by_output(error <= half + rounding)
    # Gneiting and Raftery's score: the width, plus a penalty for each miss.
    score = by_output(2 * half + 2 / (1 - prob) * np.maximum(error - half, 0))
    # An output that never changes is always covered, which says nothing about the intervals.
    uncertain = (np.maximum(error, half).max(axis=0) > rounding) & (counts > 0)
    variables: dict[str, object] = {
        "rmse": np.sqrt(overall(squared, counts > 0)),
        "coverage": overall(covered, uncertain) if uncertain.any() else 1.0,
        "interval_score": overall(score, counts > 0),
    }
    arrays = {"true": np.where(made, true, np.nan), "mean": left.mean, "sd": sd}
    if index is None:
        variables |= {name: ("run", array[:, 0]) for name, array in arrays.items()}
    else:
        each = {"rmse": np.sqrt(squared), "coverage": covered, "interval_score": score}
        variables |= {f"{name}_by_output": ("index", array) for name, array in each.items()}
        variables |= {name: (("run", "index"), array) for name, array in arrays.items()}
    result = xr.Dataset(variables, {"run": rows}, {"prob": prob})
    return result if index is None else index.label(result)
