"""Run a simulator in batches, each where the posterior needs it, until the emulator will do."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial

import numpy as np
import pandas as pd

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.html import MOST_ROWS, Listed, Note, card
from pmcalib.backend.runtime.messages import counted, type_of, warn
from pmcalib.backend.runtime.options import require_count
from pmcalib.backend.runtime.parallel import as_executor, progress
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import (
    Bounds,
    ExecutorLike,
    FilePath,
    IndexLike,
    PriorsLike,
    RandomSeed,
    TrendLike,
)
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.overview import runs_blocks
from pmcalib.data.simulator import Simulator
from pmcalib.design.run import as_program, read_timeout
from pmcalib.design.sequential.campaign import Campaign
from pmcalib.design.sequential.journal import Journal
from pmcalib.design.sequential.rounds import Round, Setting
from pmcalib.design.sequential.run_map import Constraint, require_constraint
from pmcalib.design.sequential.start import fill_prior, needed_sites
from pmcalib.design.sequential.stopping import LEGEND, MOST_MISFIT, Verdict
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.basis.emulator import LocalGPEmulator
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.source import Surrogate
from pmcalib.model.noise.options import Noise


class _Runs(Ensemble):
    """An `Ensemble` that knows how its sequential design went."""

    failures: pd.DataFrame
    converged: bool
    rounds: pd.DataFrame

    def _repr_html_(self) -> str:
        if "rounds" not in vars(self):  # `extend` gives the runs alone
            return super()._repr_html_()
        latest = self.rounds.tail(MOST_ROWS).map(lambda v: "-" if np.isnan(v) else f"{v:.3g}")
        blocks = runs_blocks(self._core, self.failures)
        if len(latest):
            blocks += [Listed.from_frame(latest, "runs"), Note(LEGEND, small=True)]
        state = "converged" if self.converged else "the budget ran out"
        return card("Ensemble", f"{counted(len(self), 'run')}; {state}", blocks, ok=self.converged)


@announcing("Choosing and making the runs")
def sequential_design(
    simulator: Simulator | Callable[..., object],
    field: FieldData,
    *,
    max_runs: int,
    batch_size: int | None = None,
    runs: Ensemble | None = None,
    priors: PriorsLike | None = None,
    discrepancy: Discrepancy | None = None,
    trend: TrendLike | None = None,
    noise: Noise | None = None,
    constraint: Constraint | None = None,
    fit: Callable[[Ensemble], Emulator] | None = None,
    bounds: Bounds | None = None,
    index: IndexLike | None = None,
    log_scale: str | Iterable[str] | None = None,
    timeout: float | None = None,
    checkpoint: FilePath | None = None,
    retry_failed: bool = False,
    executor: ExecutorLike | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
) -> _Runs:
    """Run a simulator in batches, each where the posterior so far needs it most.

    It stops once the emulator adds little to the posterior's width, its latest predictions have
    proved honest, and no other region could hide a mode. If `max_runs` comes first, it warns.

    Parameters
    ----------
    simulator : Simulator or callable
        As in `run_design`. Its runs are made at the sites of `field`.
    field : FieldData
    max_runs : int
        The budget, which includes `runs` and new runs that fail. 20 for each input often suffices.
    batch_size : int, optional
        The runs in each round after the first, such as the number of workers. The default is two
        for each parameter, or a sixth of the runs so far if that is more.
    runs : Ensemble, optional
        Runs that you have already. They take the simulator's `bounds` and `log_scale`. If they
        have `y_sd`, each new run is given that of the nearest few.
    priors, discrepancy, trend, noise
        As in `calibration_model`. Give the same to the model that you build from the result.
    constraint : callable, optional
        From a DataFrame of runs to True for each that may be made.
    fit : callable, optional
        From an `Ensemble` to a fitted emulator. The default is the one that `flagp_model` uses.
    bounds, index, log_scale, timeout, retry_failed, executor, progressbar
        As in `run_design`.
    checkpoint : path, optional
        A file that keeps each batch and each run. Called again, even with a greater `max_runs`,
        the loop goes on where it stopped. It cannot tell that the simulator has changed.
    random_seed : int or numpy.random.Generator, optional
        A checkpoint remembers the one that it began with.

    Returns
    -------
    Ensemble
        `runs`, then the new runs that worked. Its `failures` is as in `run_design`, `converged`
        says whether the stopping rule was met, and `rounds` is a DataFrame of what that rule saw.
    """
    program = as_program(simulator, bounds, index, log_scale)
    limit = read_timeout(timeout)
    require_constraint(constraint)
    if fit is not None and not callable(fit):
        raise TypeError(f"`fit` is {type_of(fit)}. Give a function such as `GPEmulator.fit`.")
    fit = fit or partial(LocalGPEmulator.fit, progressbar=False)
    setting = Setting(field, discrepancy, trend, noise, priors, constraint, fit)
    campaign = Campaign(program, field, runs, log_scale)
    with _quietly():
        planner = _Planner(setting, campaign, max_runs, batch_size)
    pool = None if executor is None else as_executor(executor)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    with ExitStack() as stack:
        if checkpoint is not None:
            journal = Journal(checkpoint, campaign.controls, campaign.domain.parameters, seed)
            campaign.resume(stack.enter_context(closing(journal)), retry_failed=retry_failed)
            seed = journal.seed
        left = max(max_runs, len(campaign)) - len(runs or ()) - len(campaign.outcomes)
        advance = stack.enter_context(progress("Running", left, show=progressbar))
        stack.enter_context(_keeping_runs(campaign))
        while True:
            campaign.finish(pool, limit, advance)
            # Each round has its own stream, so a resumed loop makes the same choices.
            with _quietly(), one_blas_thread():
                batch = planner.next_batch(np.random.default_rng([seed, len(campaign.batches)]))
            if batch is None:
                return _result(campaign, planner, field)
            campaign.add(batch)


@contextmanager
def _quietly() -> Iterator[None]:
    """What is amiss in an early round is for later ones to mend, and not for the user."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


@contextmanager
def _keeping_runs(campaign: Campaign) -> Iterator[None]:
    """Runs are costly, so an error or Ctrl-C must not lose them."""
    try:
        yield
    except BaseException as error:
        with _quietly(), suppress(Exception):
            if campaign.outcomes:
                runs = campaign.so_far()
                vars(error)["runs"] = runs
                error.add_note(
                    f"The {counted(len(runs), 'run')} so far are the `runs` of this error, as in "
                    "`sys.last_exc.runs`. Pass them as `runs=` to go on."
                )
        raise


class _Planner:
    """Decides what a campaign does next.

    Attributes
    ----------
    verdicts : dict
        By the number of runs.
    """

    def __init__(
        self, setting: Setting, campaign: Campaign, max_runs: int, batch_size: int | None
    ) -> None:
        self._setting = setting
        self._campaign = campaign
        self._prior = setting.prior_map(campaign.domain)
        n_controls = int(np.sum(np.ptp(self._prior.sites, axis=0) > 0))
        # The units of a `Varying` parameter are all one input of the emulator.
        n_entries = int(self._prior.is_parameter.sum())
        self._n_parameters = min(n_entries, len(campaign.domain.parameters))
        #: With fewer runs that worked, no emulator is fitted.
        self._fewest = max(self._n_parameters + n_controls + 3, len(needed_sites(self._prior)))
        self._budget = require_count(max_runs, "max_runs", self._fewest)
        if self._budget < len(campaign):
            raise ValueError(
                f"`max_runs` is {max_runs}, but it counts the {len(campaign)} in `runs` too. For "
                f"{max_runs} more, give {max_runs + len(campaign)}."
            )
        self._size = None if batch_size is None else require_count(batch_size, "batch_size")
        # Chosen by hand: more first runs miss fewer modes, and leave fewer for the posterior.
        # Runs lie at the field's sites, so a control needs fewer than a parameter does.
        usual = min(max(6 * self._n_parameters + 2 * n_controls, 12), self._budget // 2)
        self._first = max(usual, self._fewest, min(self._size or 0, self._budget // 2))
        self._fitted: dict[int, tuple[Surrogate, int]] = {}
        self.verdicts: dict[int, Verdict] = {}

    def next_batch(self, rng: np.random.Generator) -> np.ndarray | None:
        """The next runs, `(runs, inputs)`, or None to stop."""
        campaign = self._campaign
        done = len(campaign.batches)
        runs = campaign.ensemble(done)
        left = self._budget - len(campaign)
        size = min(self._size or max(2 * self._n_parameters, 4, len(campaign) // 6), left)
        if runs is None or not self._is_enough(runs, done):
            count = min(max(self._first - len(campaign), size), left)
            if count <= 0:
                return None
            return campaign.read(fill_prior(self._prior, count, campaign.attempts(), rng))

        latest = Round(self._setting, runs, self._before(done), rng)
        self._fitted = {done: (latest.surrogate, len(runs))}
        self.verdicts[len(campaign)] = latest.verdict
        if left <= 0 or not latest.verdict.objections():
            return None
        # While nothing fits, the mode may be a false one, so half of the batch searches blindly.
        n_blind = size // 2 if latest.verdict.misfit > MOST_MISFIT else 0
        batch = campaign.read(latest.choose(size - n_blind))
        if len(batch) == size:
            return batch
        more = fill_prior(self._prior, size - len(batch), campaign.attempts(batch), rng)
        return np.vstack([batch, campaign.read(more)])

    def _is_enough(self, runs: Ensemble, done: int) -> bool:
        """Whether an emulator can be fitted, and has seen every category that the field has."""
        made = core(runs)
        wanted = self._campaign.controls.levels.values()
        seen = {names[int(k)] for i, names in made.controls.levels.items() for k in made.x[:, i]}
        fewest = self._fewest if done else max(self._fewest, self._first // 2)
        return len(made.distinct()) >= fewest and all(seen.issuperset(names) for names in wanted)

    def _before(self, done: int) -> tuple[Surrogate, int] | None:
        """The emulator that chose the latest batch. After a restart, it is fitted again."""
        if done - 1 in self._fitted:
            return self._fitted[done - 1]
        earlier = self._campaign.ensemble(done - 1) if done else None
        if earlier is None or not self._is_enough(earlier, done - 1):
            return None
        return self._setting.emulate(earlier), len(earlier)


def _result(campaign: Campaign, planner: _Planner, field: FieldData) -> _Runs:
    runs = campaign.ensemble(len(campaign.batches))
    assert runs is not None
    result = wrap(_Runs, core(runs).captioned(core(field).captions))
    verdicts = planner.verdicts
    none = pd.DataFrame(columns=[*campaign.controls.names, *campaign.domain.parameters.names])
    result.failures = vars(runs).get("failures", none.assign(cause=""))
    index = pd.Index(list(verdicts), name="runs", dtype=int)
    result.rounds = pd.DataFrame(list(verdicts.values()), index, Verdict._fields)
    last = verdicts.get(len(campaign))
    objections = last.objections() if last else ["too few runs worked to fit an emulator"]
    result.converged = not objections
    if objections:
        warn(
            f"The budget of {counted(len(campaign), 'run')} ran out: {'; '.join(objections)}. "
            "To go on, call again with a greater `max_runs`, and this result as `runs=` or the "
            "same `checkpoint`."
        )
    return result
