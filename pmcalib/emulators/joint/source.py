"""The emulator of Higdon et al. (2008), whose hyperparameters are sampled along with theta."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pymc as pm

from pmcalib.backend.compiled.join import join
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import counted, warn
from pmcalib.backend.runtime.options import fit_generator
from pmcalib.backend.runtime.types import ExecutorLike, Labels, RandomSeed, Value
from pmcalib.data.domain import Domain
from pmcalib.data.ensemble import Ensemble
from pmcalib.data.points import Points
from pmcalib.data.tables.inputs import NO_INPUTS
from pmcalib.emulators.basis.components import decompose, fit_components, join_blocks
from pmcalib.emulators.basis.decomposition import Basis
from pmcalib.emulators.basis.exact import ExactSurrogate
from pmcalib.emulators.basis.layout import basis_layout
from pmcalib.emulators.emulator import require_runs
from pmcalib.emulators.joint import observed as observed_runs
from pmcalib.emulators.joint.observed import ReducedRuns, runs_distribution
from pmcalib.emulators.joint.priors import (
    GAMMAS,
    LENGTHSCALE,
    NUGGET,
    SD,
    TRUNCATION,
    find_start,
    from_raw,
)
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.maps.outputs import OutputMaps
from pmcalib.emulators.maps.placement import place
from pmcalib.emulators.maps.prepare import prepare
from pmcalib.emulators.options import kernel_choices
from pmcalib.emulators.source import PosteriorRegion, Source
from pmcalib.gp.fit import fit_process
from pmcalib.gp.hyperprior import Hyperprior
from pmcalib.gp.kernels import DEFAULT_POWER
from pmcalib.gp.process import MIN_NUGGET, Process
from pmcalib.inference.start import Start
from pmcalib.likelihood.layout import Layout, Moments, Values
from pmcalib.priors.declaration import Priors
from pmcalib.priors.definitions import definitions

# Every basis vector costs a factorisation at each step, so the default keeps at most this many.
# It was chosen by hand.
_MOST_COMPONENTS = 8
# A smaller share of the variance outside the basis is rounding error.
_NOTHING_LEFT = 1e-12
_INSTEAD = (
    'Pass `hyperparameters="fixed"`, which fits the emulator once and then samples the rest, or '
    "use `flagp_model`."
)


@dataclass(frozen=True, eq=False)
class JointEmulator(Source):
    """Principal components of the outputs, with a GP of unknown hyperparameters for each."""

    kind = "JointEmulator"

    domain: Domain
    basis: Basis
    runs: ReducedRuns
    #: The hyperparameters from a quick fit, in the order of `priors.NAMES`.
    fitted: dict[str, np.ndarray]
    maps: OutputMaps
    #: A factor on the GPs' covariance, since their warp is learned from the runs and not sampled.
    warp_optimism: float
    #: The results of `find_start`, by what is free and what is fixed. A model is declared twice.
    starts: dict[tuple[str | bytes, ...], Start] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        runs: Ensemble,
        *,
        n_basis: int | float | None = None,
        kernel: str | None = None,
        power: float = DEFAULT_POWER,
        scaling: str = "auto",
        truncation_error: bool = True,
        transform: str | None = "auto",
        warp: str | None = "auto",
        align: str | None = "auto",
        random_seed: RandomSeed = None,
        progressbar: bool = True,
        executor: ExecutorLike | None = None,
    ) -> Self:
        """Find the basis, and hyperparameters from which to start."""
        checked = require_runs(runs, "hyperparameters='joint'")
        codes = kernel_choices(kernel or "gaussian", power)
        rng = fit_generator(random_seed)
        options = MapOptions(transform, warp, align)
        prepared = prepare(checked, options.without("The joint model", "align"), rng, mix=False)
        seen = prepared.runs
        if seen.blocks is not None:  # one basis for all that can be predicted
            seen = replace(seen, blocks=prepared.unpredictable)
        points = seen.placed_inputs()
        n = len(seen)
        blocks = decompose(seen, n_basis, scaling, rng)
        if not len(blocks[0].components.shares):
            raise ValueError("Every run has the same output, so there is nothing to emulate.")
        count = blocks[0].n_basis
        warned = _check_cost(n, points.shape[1], count or 1)
        _, weights, processes = fit_components(
            blocks[:1],
            lambda weights: (points, weights, Hyperprior(codes, power)),
            fit_process,
            executor=executor,
            progressbar=progressbar,
        )
        if count is None:
            count = min(len(processes), _MOST_COMPONENTS)
            weights = weights[:, :count]
            processes = processes[:count]
            if not warned:
                _check_cost(n, points.shape[1], count)
        widths = np.append(checked.controls.encoded_width, checked.parameters.encoded_width)
        reduced = _reduce(blocks[0].components.basis(count), points, widths, weights, processes)
        fitted = {
            SD: np.sqrt([process.variance for process in processes]),
            LENGTHSCALE: widths / [process.rates for process in processes],
            NUGGET: np.array([process.nugget for process in processes]),
        }
        if reduced.spare:
            fitted[TRUNCATION] = np.array(reduced.residual)
        basis = join_blocks(blocks, [count, 0][: len(blocks)])
        if not truncation_error:
            basis = replace(basis, leftover=basis.leftover[:, :0], white=0 * basis.white)
        return cls(seen.domain, basis, reduced, fitted, prepared.maps, prepared.warp_optimism)

    def typical_values(self) -> dict[str, np.ndarray]:
        return dict(self.fitted)

    def output_range(self) -> tuple[np.ndarray, np.ndarray]:
        extremes = self.maps.extremes
        return (
            (self.basis.low, self.basis.high)
            if extremes is None
            else (extremes[:, 0], extremes[:, 1])
        )

    def run_inputs(self) -> np.ndarray:
        return self.domain.unplace(self.runs.points)

    def as_surrogate(self, values: Values) -> ExactSurrogate:
        runs = self.runs
        variances = values[SD] ** 2
        truncation = values.get(TRUNCATION, 0.0) ** 2 / runs.norms / variances
        nuggets = values[NUGGET] + truncation + MIN_NUGGET
        rates = runs.widths / values[LENGTHSCALE]
        processes = tuple(
            Process(int(code), runs.power, rates[j], nuggets[j], self.warp_optimism * variances[j])
            for j, code in enumerate(runs.codes)
        )
        weights = runs.weights.T
        return ExactSurrogate(
            self.domain, self.basis, runs.points, weights, processes, maps=self.maps
        )

    def why_one_theta(self) -> str | None:
        return "the joint `svdgp_model` takes one theta. Pass hyperparameters='fixed'."

    def layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        """It takes no shortcut, and so has no use for a `region`."""
        sites, _, placed = place(self.domain, points)
        return self.layout_at(points, sites, lambda values: placed(values["theta"]))

    def layout_at(
        self, points: Points, sites: np.ndarray, rest: Callable[[Values], Value]
    ) -> Layout:
        """The layout when a site's placed inputs are its row of `sites`, then `rest(values)`."""
        return self.maps.layout(
            self.domain, points, lambda at: self._latent_layout(at, sites, rest)
        )

    def _latent_layout(
        self, points: Points, sites: np.ndarray, rest: Callable[[Values], Value]
    ) -> Layout:
        runs = self.runs
        n = points.n_sites
        n_bytes = 32.0 * len(runs.codes) * n * (n + len(runs.points))
        job = f"The emulator's covariance between {n} sites"
        require_memory(n_bytes, job, "Use fewer sites, or hyperparameters='fixed'.")

        def weights(values: Values) -> Sequence[Value]:
            mean, covariance = runs.moments(self._join(values), sites, rest(values))
            return mean, covariance if self.warp_optimism == 1 else self.warp_optimism * covariance

        layout = basis_layout(self.basis, self.domain, points, weights, n)
        if not runs.spare:
            return layout

        def moments(values: Values) -> Moments:
            # What the basis leaves out keeps its shape over the outputs. Its size is sampled.
            scale = (values[TRUNCATION] / runs.residual) ** 2
            mean, (weights, *leftover), *_ = layout.moments(values)
            return Moments(mean, [weights, *[scale] * len(leftover)], scale)

        return replace(layout, moments=moments)

    def _join(self, values: Values) -> Value:
        return join([values[name] for name in self.fitted])

    def declare(self, priors: Priors) -> None:
        domain = self.domain
        values = dict(self.fitted)
        components: dict[str, Labels] = {"component": range(len(self.runs.codes))}
        inputs = (domain.controls or NO_INPUTS).encoded_names + domain.parameters.names
        by_input = components | {"input": inputs}
        dims = {SD: components, LENGTHSCALE: by_input, NUGGET: components, TRUNCATION: {}}
        priors.reserve(list(values))
        free = [name for name in values if priors.given(name) is None]
        for name in [name for name in values if name not in free]:
            # The default serves only a scratch model, where it stands in for a user's variable.
            value = priors.declare(
                name, partial(values.get, name), dims=dims[name], positive=name != NUGGET
            )
            if not is_symbolic(value):
                if np.any(value < 0):
                    raise ValueError(f"`priors` fixes {name!r} at {value}. Give 0 or more.")
                values[name] = value
        if free:
            self._declare_defaults(priors, values, {name: dims[name] for name in free})

        hyper = self._join(priors.values)
        if is_symbolic(hyper):
            dist = runs_distribution(self.runs, hyper)
            op = dist.owner.op
            names = ["theta", *values]
            op.emulator = self
            op.names = {name: priors.names[name] for name in names if name in priors.names}
            op.fixed = {name: priors.values[name] for name in names if name not in priors.names}
            op.definitions = definitions(priors.model, op.names.values())
            data = self.runs.statistics
            along = (priors.dimension("run_statistic", range(len(data))),)
            priors.model.register_rv(dist, observed_runs.NAME, observed=data, dims=along)

    def _declare_defaults(
        self,
        priors: Priors,
        values: dict[str, np.ndarray],
        free: dict[str, dict[str, Labels]],
    ) -> None:
        """Declare the hyperparameters in `free`, which holds their dimensions, as one vector.

        The runs all but settle them, so a scratch model holds them at their mode given the runs.
        """
        key = (*free, self._join(values).tobytes())
        if key not in self.starts:
            self.starts[key] = find_start(self.runs, values, list(free))
        start = self.starts[key]
        sizes = [values[name].size for name in free]
        raw: Value = start.value
        if not priors.is_scratch:
            shape, rate = np.repeat([GAMMAS[name] for name in free], sizes, axis=0).T
            dist = pm.Gamma.dist(shape, rate, shape=len(shape))
            dims = {"hyperparameter": range(len(shape))}
            raw = priors.sample("emulator_raw", dist, dims=dims, start=start)
        for name, end, size in zip(free, np.cumsum(sizes).tolist(), sizes, strict=True):
            piece = raw[end - size : end] if values[name].ndim else raw[end - 1]
            piece = piece.reshape(values[name].shape) if values[name].ndim > 1 else piece
            value = from_raw(name, piece, self.runs)
            priors.record(name, value if is_symbolic(value) else np.asarray(value), dims=free[name])


def _reduce(
    basis: Basis,
    points: np.ndarray,
    widths: np.ndarray,
    weights: np.ndarray,
    processes: Sequence[Process],
) -> ReducedRuns:
    """The runs' statistics, on the scale where the outputs that vary have a mean variance of 1."""
    n, count = weights.shape
    outputs = np.count_nonzero(basis.vectors.any(axis=1))
    left = 1 - basis.shares[:count].sum()
    spare = n * (outputs - count) if left > _NOTHING_LEFT else 0
    return ReducedRuns(
        codes=np.array([process.code for process in processes]),
        power=processes[0].power,
        points=points,
        widths=widths,
        norms=outputs * basis.shares[:count],
        spare=float(spare),
        weights=weights.T,
        residual=float(np.sqrt(n * outputs * left / spare)) if spare else 0.0,
    )


def _check_cost(runs: int, inputs: int, components: int) -> bool:
    """Refuse a model that cannot fit in memory. Warn, and return True, if it would take hours."""
    job = f"Sampling the hyperparameters of {counted(components, 'GP')} on {runs} runs"
    require_memory(4 * 8.0 * runs**2 * (1.5 * components + 2), job, _INSTEAD)
    # For one gradient: a factorisation and inverse of order `runs`, and the kernel's loops.
    seconds = components * (runs**3 / 3e10 + runs**2 * (inputs + 8) / 1e9)
    # Four chains of 1400 draws. NUTS takes more steps for a draw as the dimension grows.
    hours = seconds * 5600 * 8 * (components * (inputs + 2)) ** 0.25 / 3600
    if hours > 1:
        warn(f"{job} would take about {hours:.1f} hours of one core in `pm.sample`. {_INSTEAD}")
    return hours > 1
