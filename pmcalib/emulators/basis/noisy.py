"""Fit a basis and its GPs to the mean of a stochastic simulator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmcalib.backend.runtime.parallel import map_tasks, progress
from pmcalib.backend.runtime.types import ExecutorLike
from pmcalib.emulators.basis.components import Block, join_blocks
from pmcalib.emulators.basis.decomposition import Basis
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.imperfect.noise import Residuals, RunNoise, bias_of, learn_noise
from pmcalib.emulators.imperfect.replicates import Replicates
from pmcalib.emulators.maps.calibrate import left_out_transformed
from pmcalib.emulators.maps.prepare import Prepared
from pmcalib.gp.noisy_fit import NoisyProcess
from pmcalib.gp.process import Process

_MOST_COMPONENTS = 32
_ROUND = 4
# A component whose leave-one-out error is above this share of its variance shows no signal.
_NO_SIGNAL = 0.85
_MOST_LEFT_OUT = 600
# A transform does not suit the noise if it shifts the mean by this share of the noise's sd.
_MOST_BIAS = 0.3
# The factor by which an alignment's own share of the noise may be misjudged.
_ALIGNED_DOUBT = 5.0


class Components(NamedTuple):
    """What a `BasisSurrogate` holds of its runs."""

    basis: Basis
    weights: np.ndarray
    processes: tuple[Process, ...]
    noise: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class NoisyFit:
    """`fit(points[rows], weights[rows], noise[rows], factors)` gives each component's GP."""

    fit: Callable[..., NoisyProcess]
    points: np.ndarray
    rows: np.ndarray
    executor: ExecutorLike | None
    progressbar: bool

    def components(self, blocks: list[Block], prepared: Prepared, noise: RunNoise) -> Components:
        """Keep the components that show a signal, and leave the noise out of what remains."""
        if prepared.aligned is not None:
            noise = _aligned(noise, prepared)
        kept = [self._block(block, noise) for block in blocks]
        basis = join_blocks(blocks, [len(fits) for fits, _ in kept])
        weights = np.hstack(
            [
                b.components.weights[:, : len(fits)]
                for b, (fits, _) in zip(blocks, kept, strict=True)
            ]
        )
        processes = tuple(fit.process for fits, _ in kept for fit in fits)
        shares = np.hstack([own for _, own in kept]) / [p.variance for p in processes]
        residuals = prepared.runs.outputs.read() - basis.mean - weights @ basis.vectors.T
        basis = _without_noise(basis, residuals, blocks, noise)
        if prepared.aligned is not None:  # its errors were measured on noisy runs too
            root = prepared.aligned.unknown
            own = noise.variance.mean(axis=0)
            share = 1 - own / (np.sum(root**2, axis=0) + 1e-300)
            basis = basis.with_error(root * np.sqrt(np.maximum(share, 0.2)))
        return Components(basis, np.ascontiguousarray(weights), processes, shares)

    def _block(self, block: Block, noise: RunNoise) -> tuple[list[NoisyProcess], np.ndarray]:
        """Its GPs, and the noise variance of their weights."""
        weights = block.components.weights
        rows = self.rows
        most = block.n_basis
        if most is None:
            most = min(weights.shape[1], _MOST_COMPONENTS, max(1, len(weights) // 2))
        variance = noise.project(block.columns, block.components.projection[:, :most])
        # Vectors that are fitted to noisy runs pick up more than their share of the noise.
        excess = (1 + np.sqrt((len(block.columns) - 1) / len(weights))) ** 2
        factors = 1 / noise.doubt, noise.doubt * excess
        fits: list[NoisyProcess] = []
        with progress("Fitting the emulator", most, show=self.progressbar) as advance:
            while len(fits) < most:
                new = range(len(fits), min(most, len(fits) + _ROUND))
                tasks = [
                    (self.points[rows], weights[rows, j], variance[rows, j], factors) for j in new
                ]
                fits += map_tasks(self.fit, tasks, executor=self.executor, advance=advance)
                signal = np.flatnonzero([fit.process.error < _NO_SIGNAL for fit in fits])
                count = int(signal.max(initial=0)) + 1
                if block.n_basis is None and (len(fits) == most or count <= len(fits) - 2):
                    most = count
        return fits[:most], variance[:, :most] * [fit.factor for fit in fits[:most]]


def _without_noise(
    basis: Basis, residuals: np.ndarray, blocks: list[Block], noise: RunNoise
) -> Basis:
    """Of the noise that the vectors leave out, only what spoiled the mean and them is an error."""
    n = len(residuals)
    errors = np.empty(len(basis.mean))
    for block in blocks:
        count = np.count_nonzero(basis.vectors[block.columns].any(axis=0))
        own = np.sum(residuals[:, block.columns] ** 2, axis=0) / max(n - 1 - count, 1) + 1e-300
        share = np.ones(len(own))
        if np.isfinite(noise.doubt):
            outside = max(0.0, 1 - count / len(own))
            ratios = np.clip(outside * noise.variance[:, block.columns].mean(0) / own, 1e-12, 1e3)
            # An output is judged with the others, unless it alone has more than noise can explain.
            alone = ratios * (1 + 4 * np.sqrt(2 / n)) < 1
            pooled = np.sum(~alone) / max(np.sum(1 / ratios[~alone]), 1e-300)
            share = np.where(alone, ratios, min(pooled, 1.0))
        whole = basis.truncation_variance[block.columns]
        errors[block.columns] = (1 - share) ** 2 * whole + share * own * (
            1 - share + (1 + count) / n
        )
    factors = np.minimum(errors / (basis.truncation_variance + 1e-300), 1)
    leftover = basis.leftover * np.sqrt(factors)[:, None]
    return replace(basis, leftover=leftover, white=basis.white * factors)


def _aligned(noise: RunNoise, prepared: Prepared) -> RunNoise:
    """Roughly, the noise of the shift, the stretch and the amplitude."""
    aligned = prepared.aligned
    assert aligned is not None
    alignment = aligned.alignment
    values = aligned.values
    columns = []
    for k in (0, 1):  # as if fitted to the curve by least squares
        step = np.eye(1, values.shape[1], k) * 2 * alignment.step
        up, down = (alignment.backward(values + sign * step)[0] for sign in (1, -1))
        squares = ((up - down) / (4 * alignment.step)) ** 2
        columns.append(np.sum(squares * noise.variance, 1) / (squares.sum(axis=1) ** 2 + 1e-300))
    usual = noise.variance.reshape(len(values), -1, alignment.n_variables).mean(axis=1)
    knots = (values.shape[1] - 2) // alignment.n_variables
    variance = np.column_stack([*columns, np.repeat(usual, knots, axis=1)])
    doubt = noise.doubt * _ALIGNED_DOUBT
    none = noise.draws[:0]
    return replace(noise, variance=variance, doubt=doubt, draws=none, claimed=none)


def fit_mean[S: BasisSurrogate](
    data: Replicates,
    prepared: Prepared,
    build: Callable[[Prepared, RunNoise], S],
    rng: np.random.Generator,
) -> tuple[S, Prepared, bool]:
    """Fit with a first guess at the noise, and again with what that fit shows of it.

    Also return whether the transform suits the noise.
    """
    points = prepared.runs.placed_inputs()
    transform = prepared.maps.transform
    z = prepared.transformed.read()
    suits = True

    def slope(values: np.ndarray) -> np.ndarray:
        return np.ones(z.shape) if transform is None else np.abs(transform.backward(values)[1])

    noise = learn_noise(data, points, slope(z), None)
    fitted = build(prepared, noise)
    nugget = np.zeros(z.shape[1])
    if prepared.aligned is None:
        nugget += fitted.basis.vectors**2 @ [p.variance * p.nugget for p in fitted.processes]
    rough = nugget.sum() > 0.01 * noise.variance.mean(axis=0).sum()
    if transform is not None or np.isinf(noise.doubt) or rough:
        rows = np.sort(rng.permutation(len(z))[:_MOST_LEFT_OUT])
        mean, variance = left_out_transformed(fitted, prepared, rows, np.arange(len(z)))
        residuals = Residuals(rows, z[rows] - mean, variance, nugget)
        smooth = z.copy()
        noise = learn_noise(data, points, slope(z), residuals)
        if transform is not None:
            # A slope at the noisy value would make a run's weight depend on its noise.
            trust = variance / (variance + noise.variance[rows] + 1e-300)
            smooth[rows] = mean + trust * residuals.errors
            noise = learn_noise(data, points, slope(smooth), residuals)
            bias = bias_of(transform, smooth, noise.variance)
            sd = np.sqrt(noise.variance)
            shares = np.minimum(np.abs(bias) / (sd + 1e-300), 1)
            suits = bool(np.mean(shares[:, transform.codes > 0] ** 2) < _MOST_BIAS**2)
            prepared = prepared.with_transformed(z + np.clip(bias, -sd, sd))
        fitted = build(prepared, noise)
    scatter = noise.scatter
    if np.isinf(noise.doubt):  # the residuals come from the runs that chose the fit
        scatter = scatter.times(np.full(z.shape[1], prepared.optimism))
    maps = replace(prepared.maps, noise=scatter, reality=data.runs.reality)
    return fitted, replace(prepared, maps=maps), suits
