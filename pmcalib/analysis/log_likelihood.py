"""Log-likelihoods for leave-one-out cross-validation.

At each draw the measurements `y` are jointly Gaussian, with mean `m` and precision `Q`. So

    y_i | the others  ~  Normal(y_i - [Q (y - m)]_i / Q_ii,  1 / Q_ii)

and one factorisation gives every term. `leave_out.py` adds whole experiments and Student-t errors.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.leave_out import Draw, LeaveOut
from pmcalib.analysis.posterior import Posterior, find_calibrations, find_model
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.parallel import map_tasks, progress
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import RandomSeed

# A batch of draws has about this many measurements, and at most this many draws. Both were chosen
# by hand: larger batches take fewer calls from Python, and more memory.
_BATCH_MEASUREMENTS = 100_000
_BATCH_DRAWS = 250
_JOINT = "joint_log_likelihood"
_ADVICE = {
    "description": "Log densities given the other measurements, for az.loo and az.compare.",
    "psense": (
        "With a discrepancy, an emulator or correlated noise, these do not sum to the joint "
        "density, and az.psense(idata) is wrong for the likelihood. Use "
        f"az.psense_summary(idata.assign(log_likelihood=idata['{_JOINT}'])), or "
        "pm.compute_log_likelihood on a copy."
    ),
    "loo_pit": (
        "With a discrepancy, an emulator or correlated noise, az.loo_pit is wrong on the draws of "
        "pm.sample_posterior_predictive. Use pc.loo_pit, or replace those draws by "
        "pc.compute_log_likelihood(idata, predictive=True)."
    ),
}
_DRAWN = {"description": "Each measurement drawn given the others, for az.loo_pit."}


@announcing("Computing the log-likelihood")
def compute_log_likelihood(
    idata: xr.DataTree,
    *,
    model: pm.Model | None = None,
    by: str = "point",
    predictive: bool = False,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> xr.DataTree:
    """Add the `log_likelihood` group that `az.loo` and `az.compare` need, in place.

    Each value is log p(y_i | the other measurements, parameters) in the data's own units, which is
    what LOO needs when a discrepancy or the emulator's error makes the measurements dependent.
    Their sum is then not the joint density that `az.psense` needs. That goes in the group
    `joint_log_likelihood`, and the attributes of `log_likelihood` say how to use it.

    Parameters
    ----------
    idata : xarray.DataTree
    model : pm.Model, optional
    by : {"point", "experiment"}
        Leave out single measurements, or whole experiments.
    predictive : bool
        Also draw each measurement given the others, which is what `az.loo_pit` needs. The draws
        go in `posterior_predictive`, in place of any that it has of these measurements.
    random_seed : int or numpy.random.Generator, optional
        For those draws.
    progressbar : bool

    Returns
    -------
    xarray.DataTree
        `idata` itself.
    """
    if by not in ("point", "experiment"):
        raise ValueError(f"by={by!r} is unknown. Use 'point' or 'experiment'.")
    if predictive and by != "point":
        raise ValueError("`predictive=True` draws single measurements. Use it with by='point'.")
    model = find_model(model)
    rng = np.random.default_rng(random_seed)
    terms = {}
    joints = {}
    drawn = {}
    for observed in find_calibrations(model):
        prefix = observed.removesuffix("y")
        posterior = Posterior.read(idata, model, prefix.removesuffix("::"))
        posterior.check_region()
        posterior.check_reweighting()
        calibration = posterior.calibration
        if by == "point":
            [dim] = model.named_vars_to_dims[observed]
            labels = np.arange(len(calibration.y))
        else:
            dim = f"{prefix}experiment"
            labels = calibration.experiments
        job = f"The log-likelihood of {len(labels)} points at {len(posterior)} draws"
        size = (16.0 if predictive else 8.0) * len(labels) * len(posterior)
        require_memory(size, job, "Use by='experiment', or thin `idata`.")
        densities, joint, new = _evaluate(
            posterior, len(labels), rng if predictive else None, progressbar
        )
        coords = posterior.coords | {dim: labels}
        shape = (*posterior.shape, -1)
        terms[observed] = xr.DataArray(
            densities.reshape(shape), coords, tuple(coords), attrs=_ADVICE
        )
        joints[observed] = xr.DataArray(
            joint.reshape(shape[:2]), posterior.coords, ("chain", "draw")
        )
        if predictive:
            drawn[observed] = xr.DataArray(new.reshape(shape), coords, tuple(coords), attrs=_DRAWN)

    _add(idata, "log_likelihood", terms, _ADVICE)
    # With the user's other observed variables, this group is the whole likelihood.
    every = {str(key): array for key, array in idata["log_likelihood"].data_vars.items()}
    _add(idata, _JOINT, every | joints, {})
    if predictive:
        _add(idata, "posterior_predictive", drawn, {})
    return idata


def _add(
    idata: xr.DataTree, group: str, arrays: Mapping[str, xr.DataArray], attrs: Mapping[str, str]
) -> None:
    """Values of the user's other observed variables stay."""
    old = idata[group] if group in idata.children else xr.DataTree()
    idata[group] = xr.DataTree(
        xr.Dataset({**old.data_vars, **arrays}, attrs={**old.attrs, **attrs})
    )


def _evaluate(
    posterior: Posterior, count: int, rng: np.random.Generator | None, progressbar: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms `(draws, count)`, the joint densities, and with `rng` a draw of each measurement.

    The terms are by point if there are as many points, and otherwise by experiment.
    """
    y = posterior.calibration.y
    terms = np.empty((len(posterior), count))
    joint = np.empty(len(posterior))
    new = np.empty((len(posterior), 0 if rng is None else count))
    leave_out = LeaveOut(posterior)
    batches = split_draws(posterior)
    # Each batch has its own random numbers, so the result does not depend on the cores.
    generators = [] if rng is None else rng.spawn(len(batches))

    def by_point(batch: int) -> None:
        rows = batches[batch]
        joint[rows], predictive = leave_out.joints_and_points(posterior.rows[rows])
        terms[rows] = predictive.log_density()
        if generators:
            new[rows] = predictive.draw(y, generators[batch])

    def by_experiment(batch: int) -> None:
        rows = batches[batch]
        for i, values in enumerate(posterior.rows[rows], rows.start):
            draw = Draw(posterior, values)
            joint[i] = leave_out.joint(draw)
            terms[i] = leave_out.log_experiments(draw)

    with one_blas_thread(), progress("Log-likelihood", len(batches), show=progressbar) as advance:
        if count == len(y):
            for_each(by_point, len(batches), advance, threads=leave_out.is_taped)
        else:
            for_each(by_experiment, len(batches), advance, threads=False)
    return terms, joint, new


def split_draws(posterior: Posterior) -> list[slice]:
    """The batches in which to evaluate the draws."""
    size = int(np.clip(_BATCH_MEASUREMENTS // len(posterior.calibration.y), 1, _BATCH_DRAWS))
    return [slice(start, start + size) for start in range(0, len(posterior), size)]


def for_each(
    evaluate: Callable[[int], None], count: int, advance: Callable[[], None], *, threads: bool
) -> None:
    """Call `evaluate` for each of `count` batches, on all the cores or one after another."""
    if threads:
        map_tasks(evaluate, [(batch,) for batch in range(count)], advance=advance)
        return
    for batch in range(count):
        evaluate(batch)
        advance()
