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
from pmcalib.design.sequential.density import Density
from pmcalib.design.sequential.errors import find_surrogate
from pmcalib.design.sequential.region import Constraint, Region, require_constraint
from pmcalib.design.sequential.space import Space
from pmcalib.design.sequential.survey import N_STARTS, Survey
from pmcalib.emulators.source import Surrogate
from pmcalib.likelihood.layout import Values
from pmcalib.model.calibration import Calibration
from pmcalib.model.member import Member

_MOST_DRAWS = 400
_FEWEST_DRAWS = 20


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
    found = Posterior.read(idata, model, name)
    model = find_model(model).root
    calibration = found.calibration
    typical = dict(calibration.fixed) | {k: np.median(v, axis=0) for k, v in found.draws.items()}
    member, surrogate = _find_member(calibration, source, typical)
    keys = ["theta", *(own.key for own in member.theta_map.varied)]
    names = calibration.names
    fixed = calibration.fixed
    space = Space(model, names, fixed, steering=keys, observed=found.observed)
    if not space.steers.any():
        raise ValueError(
            "`model` has no free continuous parameter of the simulator, so there is nothing to "
            "choose. Run the simulator at the fixed values, or give a parameter a prior."
        )
    region = Region(member, constraint)
    with one_blas_thread():
        survey = Survey(space, Density(calibration), region, surrogate.run_inputs())
        posterior = _read_points(idata, model, space, rng)
        explore = explore and not member.theta_map.varied
        few = len(np.unique(posterior[:, space.steers], axis=0)) < _FEWEST_DRAWS
        starts = space.draw(N_STARTS * (few or explore), rng, posterior[0])
        if few:  # a mode alone does not say how far the posterior reaches
            posterior = survey.posterior(starts, rng)
        posterior = _allowed(survey, posterior)
        plausible = posterior[:0]
        if explore:
            plausible = survey.plausible(
                starts, posterior, rng, briefly=_is_costly(member, surrogate)
            )
        x, t = choose_batch(survey, surrogate, posterior, plausible, count, rng)
    if len(t) < count:
        warn(
            f"Only {counted(len(t), 'distinct run')} could be found of the {count} asked for. "
            "Sample more draws, or loosen `constraint`."
        )
    return region.frame(x, t)


def _find_member(
    calibration: Calibration, source: str | None, values: Values
) -> tuple[Member, Surrogate]:
    members = calibration.members
    if source is not None:
        members = [member for member in members if member.name == source]
        if not members:
            names = [member.name for member in calibration.members if member.name]
            known = (
                f"The model has {listing(names)}" if names else "Leave it out: the model has one"
            )
            raise ValueError(f"source={source!r} is unknown. {known}.")
    pairs = [(own, find_surrogate(own.problem.source, own.view(values))) for own in members]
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


def _read_points(
    idata: xr.DataTree, model: pm.Model, space: Space, rng: np.random.Generator
) -> np.ndarray:
    stored = read_draws(idata, model, [rv.name for rv in model.free_RVs])
    total = stored.sizes["chain"] * stored.sizes["draw"]
    rows = rng.permutation(total)[:_MOST_DRAWS]
    arrays = {str(name): own.to_numpy() for name, own in stored.items()}
    points = space.read({n: a.reshape(total, *a.shape[2:])[rows] for n, a in arrays.items()})
    # A mode may lie on a bound, which is infinitely far away here.
    return np.nan_to_num(points, posinf=30.0, neginf=-30.0)


def _allowed(survey: Survey, posterior: np.ndarray) -> np.ndarray:
    """The draws at which the simulator may be run."""
    region = survey.region
    kept = np.zeros(0, dtype=bool)
    if len(posterior):
        kept = region.best_site(survey.space.evaluate(posterior)[2], region.allows)
    where = "outside `bounds`" + " or against `constraint`" * (region.constraint is not None)
    mend = "Widen the ensemble's `bounds`, or rule that region out with `priors` or a potential."
    if kept.sum() < 2:
        raise ValueError(f"The posterior lies {where}, where no run may be made. {mend}")
    if kept.mean() < 0.25:
        warn(f"{1 - kept.mean():.0%} of the posterior lies {where}, and gets no runs. {mend}")
    return posterior[kept]


def _is_costly(member: Member, surrogate: Surrogate) -> bool:
    """Whether one evaluation of the density takes milliseconds."""
    runs = min(len(surrogate.run_inputs()), 1000)
    sites = member.problem.points.n_sites
    return getattr(surrogate, "n_basis", 1) * sites * runs**2 > 2e6
