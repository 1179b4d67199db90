"""Fully Bayesian calibration with a principal-component emulator (Higdon et al. 2008)."""

from collections.abc import Mapping
from typing import Any, Unpack

import pymc as pm

from pmcalib.backend.runtime.announce import announcing
from pmcalib.backend.runtime.facade import core
from pmcalib.backend.runtime.messages import listing, type_of
from pmcalib.backend.runtime.types import PriorsLike, TrendLike
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.field import FieldData
from pmcalib.data.simulator import Simulator
from pmcalib.data.tables.names import find_names, tidy
from pmcalib.discrepancies.basis.discrepancy import BasisDiscrepancy
from pmcalib.discrepancies.part import Discrepancy
from pmcalib.emulators.basis.emulator import GPEmulator
from pmcalib.emulators.emulator import Emulator
from pmcalib.emulators.joint import observed as observed_runs
from pmcalib.emulators.joint.priors import NAMES
from pmcalib.emulators.joint.source import JointEmulator
from pmcalib.emulators.options import SVDGPOptions
from pmcalib.inference.start import whiten
from pmcalib.model.builder import adding_to, calibration_model, find_owner, require_settings
from pmcalib.model.member import as_source
from pmcalib.model.noise.options import Noise
from pmcalib.model.presets.preset import DEFAULT, ModelOptions, fit_if_needed
from pmcalib.priors.declaration import Priors
from pmcalib.priors.theta import declare_theta

_NOT_MAPPED: SVDGPOptions = {"transform": None, "warp": None, "align": None}


@announcing("Building the model")
def svdgp_model(
    source: Ensemble | Simulator | Emulator,
    field: FieldData | None = None,
    *,
    hyperparameters: str | None = None,
    discrepancy: Discrepancy | None = DEFAULT,
    trend: TrendLike | None = None,
    noise: Noise | None = None,
    priors: PriorsLike | None = None,
    approximate: bool = True,
    reparametrize: bool = True,
    name: str = "",
    model: pm.Model | None = None,
    **fit_options: Unpack[SVDGPOptions],
) -> pm.Model:
    """Calibrate through exact GPs on the outputs' principal components.

    Parameters
    ----------
    source : Ensemble or a fitted emulator
    field : FieldData, optional
        Without it the model holds the emulator alone, and theta keeps its prior.
    hyperparameters : {"joint", "fixed"}, optional
        "joint", the default for an `Ensemble`, samples the emulator's hyperparameters with theta.
        "fixed" fits a `GPEmulator` first, and suits more than a few hundred runs. A fitted
        emulator as `source` means "fixed", and so do runs with gaps, `y_sd` or `reality`.
    discrepancy : optional
        The default is a GP over the control inputs for scalar output, and otherwise none.
    trend, noise, priors, approximate, reparametrize, name, model
        As in `calibration_model`. The joint model adds the names `emulator_sd`,
        `emulator_lengthscale`, `emulator_nugget` and `truncation_sd`.
    **fit_options
        For `GPEmulator.fit`, such as `n_basis`, `kernel` and `random_seed`. The joint model's
        default kernel is "gaussian", and by default it keeps at most 8 basis vectors. It also
        takes `truncation_error=False`, which leaves what the basis discards out of the field
        data's covariance, as the paper does. It never aligns, and with `priors` for its
        hyperparameters its `transform` and `warp` are None by default.
    """
    joint = _is_joint(source, hyperparameters, fit_options)
    if joint and isinstance(priors, Mapping) and len(_without_emulator(priors) or ()) < len(priors):
        # Such priors are in the units of the runs as they were given.
        fit_options = {**_NOT_MAPPED, **fit_options}
    if field is None:
        if not (joint and isinstance(source, Ensemble)):
            raise ValueError(
                "`field` is missing, and with fixed hyperparameters there is nothing to sample "
                "without it. Give the field data, or use `GPEmulator.fit(runs).predict(...)`."
            )
        if trend is not None or not (discrepancy is DEFAULT or discrepancy is None):
            raise ValueError("A `discrepancy` or `trend` needs field data. Give `field` too.")
        if noise is not None:
            raise ValueError("`noise` describes field data. Give `field` too.")
        require_settings(approximate=approximate, reparametrize=reparametrize)
        return _emulator_model(source, priors, name, model, fit_options, reparametrize)

    if discrepancy is DEFAULT:
        domain = (core(source) if isinstance(source, Ensemble) else as_source(source)).domain
        discrepancy = BasisDiscrepancy("constant") if domain.index is None else None
    shared = ModelOptions(
        discrepancy=discrepancy,
        trend=trend,
        noise=noise,
        priors=priors,
        approximate=approximate,
        reparametrize=reparametrize,
        name=name,
        model=model,
    )
    # The emulator's own priors can be checked only once its basis is known.
    others = _without_emulator(priors) if joint else priors
    kind = JointEmulator if joint else GPEmulator
    fitted = fit_if_needed(source, kind, fit_options, field, shared | {"priors": others})
    return calibration_model(fitted, field, **shared)


def _is_joint(source: object, hyperparameters: str | None, options: SVDGPOptions) -> bool:
    if hyperparameters not in (None, "joint", "fixed"):
        raise ValueError(f"hyperparameters={hyperparameters!r} is unknown. Use 'joint' or 'fixed'.")
    if hyperparameters == "joint" and not isinstance(source, Ensemble):
        raise TypeError(
            f"hyperparameters='joint' needs the runs, but `source` is {type_of(source)}. "
            "Pass the `Ensemble`."
        )
    if isinstance(source, Ensemble) and (core(source).has_gaps or core(source).reality):
        hyperparameters = hyperparameters or "fixed"
    joint = isinstance(source, Ensemble) and hyperparameters != "fixed"
    if joint and (given := sorted(options.keys() & {"lengthscales", "nugget"})):
        raise TypeError(
            f"The joint model samples {listing(given)}. Set 'emulator_lengthscale' or "
            "'emulator_nugget' in `priors`, or pass hyperparameters='fixed'."
        )
    if not joint and "truncation_error" in options:
        raise TypeError("`truncation_error` is an option of the joint model alone. Leave it out.")
    return joint


def _without_emulator(priors: PriorsLike | None) -> PriorsLike | None:
    if not isinstance(priors, Mapping):
        return priors
    # A misspelt name is reported after the fit, when the list of known names is complete.
    return {
        key: prior
        for key, prior in priors.items()
        if find_names([tidy(key)], NAMES)[0] < 0 and not str(key).startswith(("emul", "trunc"))
    }


def _emulator_model(
    runs: Ensemble,
    given: PriorsLike | None,
    name: str,
    model: pm.Model | None,
    options: Mapping[str, Any],
    reparametrize: bool,
) -> pm.Model:
    """The joint emulator with no field data."""
    owner = find_owner(model, name)
    emulator = JointEmulator.fit(runs, **options)

    def declare(target: pm.Model, *, scratch: bool) -> Priors:
        priors = Priors(target, given, owner, scratch=scratch)
        declare_theta(priors, core(runs).domain)
        emulator.declare(priors)
        priors.finish()
        return priors

    # A mistake in `priors` must not leave half a model in the user's own.
    with pm.Model(model=None) as scratch:
        priors = declare(scratch, scratch=True)
    all_given = all(priors.given(key) is not None for key in emulator.fitted)
    if all_given and observed_runs.NAME not in scratch and priors.stand_ins.isdisjoint(NAMES):
        raise ValueError("`priors` fixes every hyperparameter, so there is nothing to sample.")
    with adding_to(owner, name) as (result, target):
        priors = declare(target, scratch=False)
    if reparametrize:
        for key, start in priors.starts.items():
            whiten(result.root, priors.variables[key], start)
    return result
