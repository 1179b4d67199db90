"""The closure test: hold runs out of an emulator's fit, and calibrate to each of them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmcalib.analysis.closure.calibrate import calibrate
from pmcalib.analysis.closure.measurements import (
    Measurer,
    NoiseEstimate,
    NoiseSd,
    estimate_noise,
    read_noise_sd,
)
from pmcalib.analysis.closure.report import Outcome, score, summarise, unconverged
from pmcalib.analysis.closure.truths import ThetaPrior, Truth, choose_truths, find_candidates
from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core, wrap
from pmcalib.backend.runtime.messages import counted, listing, type_of, warn
from pmcalib.backend.runtime.options import fit_generator, require_count, require_probability
from pmcalib.backend.runtime.parallel import progress
from pmcalib.backend.runtime.rows import distinct_rows
from pmcalib.backend.runtime.serial_blas import one_blas_thread
from pmcalib.backend.runtime.types import PriorsLike, RandomSeed, TrendLike
from pmcalib.data.captions import attach
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.more_runs import conform_runs, sites_of
from pmcalib.data.runs import Runs
from pmcalib.data.sites import match_sites
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.basis.emulator import GPEmulator, LocalGPEmulator
from pmcalib.emulators.custom.emulator import CustomEmulator
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.on_site.emulator import OnSiteEmulator
from pmcalib.emulators.source import Source, Surrogate
from pmcalib.model.member import Member
from pmcalib.model.noise.options import Noise
from pmcalib.model.presets.preset import ModelOptions, Unfitted, fit_if_needed
from pmcalib.model.recipe import Recipe

# All chosen by hand. By default an exact GP takes up to this many runs, beyond which its fit is
# slow, and an on-site one needs this many at a site.
_MOST_EXACT = 1500
_LEAST_ON_SITE = 20
# By default a fold ends, after this many tests, once the sampler has taken this many steps for each
# of a test's `draws`. That is 40 tests with trees of depth 5.
_LEAST_TESTS = 8
_STEPS_PER_DRAW = 1280


@announcing("Running the closure test")
def closure_test(
    runs: Ensemble,
    field: FieldData,
    *,
    emulator: Emulator | type[Emulator] | None = None,
    discrepancy: Discrepancy | None = None,
    trend: TrendLike | None = None,
    noise: Noise | None = None,
    priors: PriorsLike | None = None,
    n_tests: int | None = None,
    folds: int | None = None,
    noise_sd: NoiseSd | None = None,
    prob: float = 0.9,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **fit_options: object,
) -> xr.Dataset:
    """Calibrate to held-out runs as if they were the field data, and see if theta is recovered.

    Each test measures one run at the field's sites and outputs, with its replicates, gaps and
    noise. The emulator is fitted once, without those runs. Each test is then built as by
    `calibration_model` and sampled as by `pc.sample`. A run that was not made at the field's
    sites is carried there by a second emulator.

    Parameters
    ----------
    runs : Ensemble
    field : FieldData
        Its values serve only to estimate noise that is unknown, and to size any trend.
    emulator : an emulator class, or a fitted emulator, optional
        The default is `GPEmulator`, `OnSiteEmulator` for an on-site design, or `LocalGPEmulator`
        beyond 1500 runs. A fitted emulator is tested on those of `runs` that it has not seen.
    discrepancy, trend, noise, priors
        As in `calibration_model`. The truths are chosen to follow the prior, and the errors are
        drawn as `noise` describes them. The truth of a `Varying` parameter is its population's
        mean, about which each test draws the units.
    n_tests : int, optional
        The default holds out a quarter of the runs, and at most 40, in each fold. It makes
        fewer tests if the posteriors prove hard to sample.
    folds : int, optional
        Share the tests among this many fits, to get more from a small design.
        The default is one, unless `n_tests` would take over half of the runs from it.
    noise_sd : float, or a dict by output variable or group, optional
        The noise to add, if the field's is unknown. The default is an estimate from the field data.
    prob : float
        The probability of the central intervals.
    draws : int
        The draws of each test, over four chains. A test that does not converge is run again with
        up to four times as many.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    **fit_options
        Passed to the class's `fit`.

    Returns
    -------
    xarray.Dataset
        `print(result.summary)` reads it out, and `plot_validation` draws it. It has `coverage` and
        `coverage_by_parameter`, over the tests that `converged`, and the range that chance allows,
        `chance_lower` to `chance_upper`. `true`, `mean`, `sd`, `lower`, `upper`, `covered` and
        `rank` (the posterior's share below the truth) are shaped `(test, parameter)`.
    """
    _check(runs, field, emulator, folds, noise_sd, fit_options)
    require_probability(prob)
    draws = require_count(draws, "draws", 20)
    rng = fit_generator(random_seed)
    n_tests = None if n_tests is None else require_count(n_tests, "n_tests")
    given = core(runs)
    fitted = None
    if isinstance(emulator, Emulator):
        fitted = core(emulator).for_sites(sites_of(given))
        given = conform_runs(given, fitted.domain)

    def recipe_for(source: Source, y: np.ndarray | None = None) -> Recipe:
        data = field if y is None else wrap(FieldData, replace(core(field), y=y))
        return Recipe.of([Member.bind(source, data, discrepancy, trend, noise, warn=False)], priors)

    # Before any fit, the recipe already has the prior, the sites and the groups of errors.
    outline = recipe_for(fitted or Unfitted(given.domain))
    [member] = (outline.pooled or outline).members
    sites = member.problem.points.x
    given_sd = None if noise_sd is None else read_noise_sd(noise_sd, member.noise)
    prior = ThetaPrior(outline, rng)
    candidates = find_candidates(given, sites, prior, rng)
    if fitted is not None:
        candidates = _unseen(candidates, given, fitted)
    by_fold = choose_truths(
        candidates,
        prior,
        n_tests,
        folds,
        rng,
        refit=fitted is None,
        must_carry=bool(outline.varied),
    )
    carried = by_fold[0][0].at_sites is None
    kind = emulator or _default_emulator(given, sites, carried=carried)
    model = ModelOptions(
        discrepancy=discrepancy,
        trend=trend,
        noise=noise,
        priors=priors,
        approximate=True,
        reparametrize=True,
        name="",
        model=None,
    )
    options = {**fit_options, "random_seed": int(rng.integers(2**32)), "progressbar": progressbar}
    fit = partial(_fit, kind, options, field, model)

    outcomes = []
    carrier = None
    errors: NoiseEstimate | None = None
    for fold, truths in enumerate(by_fold):
        held = np.isin(np.arange(len(given)), np.concatenate([truth.rows for truth in truths]))
        source = fitted or fit(given.take(~held))
        real = recipe_for(source)
        if not fold:
            source.domain.warn_of_sites(sites, "The field data have sites")
            carrier = (fitted or fit(given)) if carried else None
        measurer = Measurer(given, real, source, carrier)
        steps_left = _STEPS_PER_DRAW * draws if n_tests is None else np.inf
        with progress("Testing", len(truths), show=progressbar) as advance:
            if errors is None:
                calibrate_real = partial(calibrate, real, draws, rng)
                errors = estimate_noise(measurer.calibration, given_sd, calibrate_real)
            for done, truth in enumerate(truths):
                if done >= _LEAST_TESTS and steps_left < 0:
                    break
                [test_rng] = rng.spawn(1)
                values = errors.draw(test_rng) | prior.draw_units(truth.theta, test_rng)
                with one_blas_thread():
                    y, emulator_error = measurer.measure(truth, values, test_rng)
                posterior = calibrate(recipe_for(source, y), draws, test_rng)
                steps_left -= posterior.n_steps
                sd = values[member.problem.noise_name]
                outcomes.append(Outcome(truth, fold, y, sd, emulator_error, posterior))
                advance()

    result = score(outcomes, prior, prob)
    if not core(field).known_noise:
        dims = member.noise.dims or {}
        sds = [outcome.noise_sd for outcome in outcomes]
        result["noise_sd"] = xr.DataArray(
            sds, {k: list(v) for k, v in dims.items()}, ("test", *dims)
        )
    result.coords["log_scale"] = "parameter", given.parameters.is_logged[prior.free]
    cautions = [text for text in (unconverged(result), _unrepresentative(outcomes, prior)) if text]
    for caution in cautions:
        warn(caution)
    assert errors is not None
    method = _method(source.kind, by_fold, len(given), errors.origin, refit=fitted is None)
    if len(outcomes) < sum(map(len, by_fold)):
        method += " The posteriors were hard to sample, so it stopped early: `n_tests` gives more."
    if discrepancy is not None:
        method += (
            " The runs have no discrepancy, so allowing for one may cover more than its share."
        )
    result.attrs["data"] = "carried" if carried else "runs"
    result = attach(result, core(runs).domain.captions)
    return result.assign_attrs(summary=summarise(result, method, cautions))


def _check(
    runs: object,
    field: object,
    emulator: object,
    folds: int | None,
    noise_sd: object,
    fit_options: Mapping[str, object],
) -> None:
    if not isinstance(runs, Ensemble):
        raise TypeError(
            f"`runs` is {type_of(runs)}. Give an `Ensemble(t=..., y=...)`. An emulator goes in "
            "`emulator=`."
        )
    if not isinstance(field, FieldData):
        raise TypeError(
            f"`field` is {type_of(field)}. Wrap the measurements in `FieldData(y=...)`."
        )
    if core(runs).reality == "mean":
        raise ValueError(
            "`closure_test` takes single runs as reality, but `runs` says that reality is their "
            "mean. Give the `Ensemble` `reality='run'` for this test."
        )
    if noise_sd is not None and core(field).known_noise:
        raise ValueError(
            "`noise_sd` is for field data whose noise is unknown, but `field` states its own. "
            "Leave it out."
        )
    if folds is not None:
        require_count(folds, "folds")
    if isinstance(emulator, Emulator):
        unused = [*fit_options] if folds is None else [*fit_options, "folds"]
        if unused:
            raise TypeError(
                f"{listing(unused)} can only apply to a fit, and `emulator` is already fitted. "
                "Pass its class instead."
            )
    elif emulator is CustomEmulator:
        raise TypeError(
            "A `CustomEmulator` cannot be refitted. Pass the emulator itself, and runs that it was "
            "not trained on."
        )
    elif emulator is not None and not (
        isinstance(emulator, type) and issubclass(emulator, Emulator)
    ):
        raise TypeError(
            f"`emulator` is {type_of(emulator)}. Give a class such as `GPEmulator`, or a fitted "
            "emulator. For a preset, give its emulator's class and its `discrepancy`."
        )


def _unseen(candidates: list[Truth], runs: Runs, emulator: Surrogate) -> list[Truth]:
    """The candidates whose parameters are those of none of the emulator's own runs."""
    if not len(stored := emulator.run_inputs()):
        return candidates
    held = stored[:, -len(runs.parameters) :]
    both = np.vstack([held, runs.parameters.encode(runs.t)])
    first, group = distinct_rows(both, tolerance=1e-6, like=held)
    seen = first[group[len(held) :]] < len(held)
    if seen.all():
        raise ValueError(
            "`emulator` was fitted to all of `runs`, so none is held out. Pass its class, as in "
            f"`emulator={emulator.kind}`, with its options; or give runs that it has not seen."
        )
    return [candidate for candidate in candidates if not seen[candidate.rows].any()]


def _default_emulator(runs: Runs, sites: np.ndarray, *, carried: bool) -> type[Emulator]:
    plain = not (runs.has_gaps or runs.reality)
    if plain and len(runs.controls) and len(sites) > 1 and (carried or len(runs) > _MOST_EXACT):
        site, same = match_sites(runs.controls, sites, runs.x)
        if same.all() and np.bincount(site, minlength=len(sites)).min() >= _LEAST_ON_SITE:
            return OnSiteEmulator
    return GPEmulator if len(runs) <= _MOST_EXACT else LocalGPEmulator


def _fit(
    kind: Any, options: Mapping[str, object], field: FieldData, model: ModelOptions, runs: Runs
) -> Surrogate:
    with pm.Model(model=None):  # a user's enclosing model plays no part
        fitted: Any = fit_if_needed(wrap(Ensemble, runs), kind, options, field, model)
    return core(fitted)


def _unrepresentative(outcomes: list[Outcome], prior: ThetaPrior) -> str:
    names = prior.misrepresented(np.array([outcome.truth.theta for outcome in outcomes]))
    if not names:
        return ""
    return (
        f"The truths do not follow the prior of {listing(names)}, since too few runs do, so even a "
        "sound calibration need not have its nominal coverage. Lower `n_tests`, match `priors` and "
        "`bounds` to the design, or add runs."
    )


def _method(kind: str, by_fold: list[list[Truth]], total: int, noise: str, *, refit: bool) -> str:
    """What was done, in words."""
    most = max(sum(len(truth.rows) for truth in truths) for truths in by_fold)
    text = f"The {kind} was fitted already, and is taken not to have seen the truths' runs."
    if refit:
        times = "once" if len(by_fold) == 1 else f"for each of {len(by_fold)} folds"
        text = f"The {kind} was fitted {times}, to {total - most} of the {counted(total, 'run')}."
    if by_fold[0][0].at_sites is not None:
        return f"{text} Each test's data are a held-out run, measured like the field, with {noise}."
    carrier = "a second fit, to all the runs" if refit else "the emulator itself"
    return (
        f"{text} The runs were not made at the field's sites, or not with the values that `priors` "
        f"fixes or varies. So each test's data are a draw from {carrier}, at a held-out run's "
        "parameters, with its error scaled by the emulator's real error at that run, and with "
        f"{noise}. That only approximates the emulator's errors at the sites: they may be too "
        "large or too small. Runs at every field site, with the same parameters, would make the "
        "test exact if no parameter is `Varying`."
    )
