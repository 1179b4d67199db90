"""The next runs to make, for a simulator that the user runs."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmcalib.analysis.draws import read_draws
from pmcalib.analysis.posterior import Posterior, find_model
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.messages import counted, listing, warn
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import RandomSeed
from pmcalib.design.sequential.batch import choose_batch
from pmcalib.design.sequential.errors import find_surrogate
from pmcalib.design.sequential.run_map import Constraint, RunMap, points_of, require_constraint
from pmcalib.design.sequential.survey import MOST_TEMPERED, N_PRIOR_DRAWS, Survey, best_optima
from pmcalib.emulators.source import Surrogate
from pmcalib.inference.flat import FlatPosterior
from pmcalib.inference.search import ModeSearch
from pmcalib.likelihood.layout import Values
from pmcalib.model.calibration import Calibration
from pmcalib.model.member import Member

# All chosen by hand. The draws that are read, which are as many as there are candidates.
_MOST_DRAWS = 400
# With fewer distinct draws, as from `fit_map`, the posterior is sampled afresh.
_FEWEST_DRAWS = 20
# Of the search for other modes. Tempering finds the wide ones, so few are needed.
_N_STARTS = 4
# The draws of the plausible region, which here place a few runs and stop no loop.
_N_PLAUSIBLE = 64


@announcing("Choosing the runs")
def propose_runs(
    idata: xr.DataTree,
    *,
    model: pm.Model | None = None,
    n_runs: int,
    constraint: Constraint | None = None,
    explore: bool = True,
    source: str | None = None,
    name: str | None = None,
    random_seed: RandomSeed = None,
) -> pd.DataFrame:
    """The simulator runs that would do most to sharpen a posterior.

    Make them, `extend` the ensemble with them, and fit again. They lie at the field's sites and
    within the bounds, obey the model's priors and potentials, and avoid where runs have failed.

    Parameters
    ----------
    idata : xarray.DataTree
        From `pm.sample`, `pc.sample` or `fit_map`.
    model : pm.Model, optional
        The model that was sampled, with an emulator that was fitted to runs.
    n_runs : int
    constraint : callable, optional
        From a DataFrame of runs to True for each that may be made.
    explore : bool
        Whether some runs may go to other regions that the emulator cannot yet rule out.
    source : str, optional
        In a `multi_source_model` with several emulators, the one that gets the runs.
    name : str, optional
        In a model with several calibrations, the one to use.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        One row for each run, the most useful first: the control inputs, then the parameters.
        `run_design` takes it as it is.
    """
    count = require_count(n_runs, "n_runs")
    rng = np.random.default_rng(random_seed)
    require_constraint(constraint)
    stored = Posterior.read(idata, model, name)
    model = find_model(model).root
    calibration = stored.calibration
    medians = {key: np.median(draws, axis=0) for key, draws in stored.draws.items()}
    member, surrogate = _find_member(calibration, source, dict(calibration.fixed) | medians)
    flat = FlatPosterior(model, free=model.free_RVs)
    run_map = RunMap(
        flat, member, calibration.names, calibration.fixed, constraint, stored.observed
    )
    if not run_map.parameters:
        raise ValueError(
            "`model` has no free continuous parameter of the simulator, so there is nothing to "
            "choose. Run the simulator at the fixed values, or give a parameter a prior."
        )
    moves = run_map.is_parameter
    with one_blas_thread():
        posterior = _read_points(idata, flat, rng)
        few = len(np.unique(posterior[:, moves], axis=0)) < _FEWEST_DRAWS
        explore = explore and moves.sum() <= MOST_TEMPERED
        prior_draws = posterior[:0]
        modes = []
        if few or explore:
            prior_draws = np.where(moves, flat.prior_draws(rng, N_PRIOR_DRAWS), posterior[0])
            of_parameters = FlatPosterior(model, free=run_map.parameters)
            # A potential may rule out the model's own start, and nearly all the prior.
            of_parameters.centre = posterior[0, moves]
            modes = best_optima(ModeSearch(of_parameters, rng, _N_STARTS))
        survey = Survey(run_map, calibration, surrogate.run_inputs(), prior_draws, moves, modes)
        if few:  # a mode alone does not say how far the posterior reaches
            posterior = survey.posterior(rng)
        posterior = _allowed(run_map, posterior)
        plausible = survey.plausible(posterior, rng, _N_PLAUSIBLE) if explore else posterior[:0]
        batch = choose_batch(survey, surrogate, posterior, plausible, count, rng)
    if len(batch) < count:
        warn(
            f"Only {counted(len(batch), 'distinct run')} could be found of the {count} asked for. "
            "Sample more draws, or loosen `constraint`."
        )
    return batch


def _find_member(
    calibration: Calibration, source: str | None, values: Values
) -> tuple[Member, Surrogate]:
    """The one source that can take runs, and its emulator at typical `values`."""
    members = calibration.members
    if source is not None:
        members = [member for member in members if member.name == source]
        if not members:
            names = [member.name for member in calibration.members if member.name]
            known = (
                f"The model has {listing(names)}" if names else "Leave it out: the model has one"
            )
            raise ValueError(f"source={source!r} is unknown. {known}.")
    pairs = [(m, find_surrogate(m.problem.source, m.view(values))) for m in members]
    emulated = [(member, surrogate) for member, surrogate in pairs if surrogate is not None]
    if not emulated:
        custom = members[0].problem.source.as_surrogate(members[0].view(values)) is not None
        raise TypeError(
            "`propose_runs` cannot take a `CustomEmulator`, which does not say how a new run would "
            "change it. Fit a built-in emulator to the same runs, and propose from that."
            if custom
            else "`propose_runs` needs an emulator, but `model` calls a `Simulator` itself, so "
            "more runs would change nothing. For a costly one, use `sequential_design`."
        )
    if len(emulated) > 1:
        names = [member.name for member, _ in emulated]
        raise ValueError(f"The sources {listing(names)} all take runs. Say which with `source=`.")
    return emulated[0]


def _read_points(idata: xr.DataTree, flat: FlatPosterior, rng: np.random.Generator) -> np.ndarray:
    """Some of the stored draws, `(draws, size)`."""
    stored = read_draws(idata, flat.model, [rv.name for rv in flat.free])
    total = stored.sizes["chain"] * stored.sizes["draw"]
    rows = rng.permutation(total)[:_MOST_DRAWS]
    draws = {str(n): a.to_numpy().reshape(total, *a.shape[2:])[rows] for n, a in stored.items()}
    return points_of(flat, draws)


def _allowed(run_map: RunMap, posterior: np.ndarray) -> np.ndarray:
    """The draws at which the simulator may be run."""
    kept = run_map.passes_somewhere(run_map.values(posterior), run_map.allows)
    where = "outside `bounds`"
    if run_map.constraint is not None:
        where += " or against `constraint`"
    mend = "Widen the ensemble's `bounds`, or rule that region out with `priors` or a potential."
    if kept.sum() < 2:
        raise ValueError(f"The posterior lies {where}, where no run may be made. {mend}")
    if kept.mean() < 0.25:
        warn(f"{1 - kept.mean():.0%} of the posterior lies {where}, and gets no runs. {mend}")
    return posterior[kept]
