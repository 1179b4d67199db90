"""Fit a basis and its GPs to the mean of a stochastic simulator.

The outputs' noise is projected on each basis vector, and that GP is told it for each run. The noise
is learned in turn from the fit, so each is done twice.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pmcalib.backend.runtime.types import ExecutorLike
from pmcalib.emulators.basis.components import Block, fit_in_rounds, join_blocks, join_weights
from pmcalib.emulators.basis.decomposition import Basis
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.imperfect.noise import RunNoise, RunResiduals, bias_of, learn_noise
from pmcalib.emulators.imperfect.replicates import Replicates
from pmcalib.emulators.maps.alignment import Aligned
from pmcalib.emulators.maps.calibrate import left_out_transformed
from pmcalib.emulators.maps.choice.options import MapOptions
from pmcalib.emulators.maps.prepare import Prepared, prepare
from pmcalib.gp.fit import NoisyProcess, fit_noisy
from pmcalib.gp.hyperprior import Hyperprior
from pmcalib.gp.process import Process

# These were chosen by hand, and `validation/imperfect_runs.py` checks the coverage that they give.
# A component whose leave-one-out error is above this share of its variance shows no signal.
_NO_SIGNAL = 0.85
# The noise is learned from the residuals of at most this many runs, which bounds the time.
_MOST_LEFT_OUT = 600
# A transform does not suit the noise if it shifts the mean by this share of the noise's sd.
_MOST_BIAS = 0.3
# The factor by which the noise of an alignment's shift and stretch may be misjudged.
_ALIGNED_DOUBT = 5.0


def fit_noisy_components(
    blocks: list[Block],
    prepared: Prepared,
    noise: RunNoise,
    rows: np.ndarray,
    hyperprior: Hyperprior,
    executor: ExecutorLike | None,
    progressbar: bool,
) -> tuple[Basis, np.ndarray, tuple[Process, ...], np.ndarray]:
    """`fit_components` to the runs `rows`, for the components that show a signal.

    Also return each weight's noise, `(runs, components)`, as a share of its process variance.
    """
    if prepared.aligned is not None:
        noise = _aligned(noise, prepared.aligned)
    points = prepared.runs.placed_inputs()[rows]

    def fit_block(block: Block) -> list[tuple[Process, np.ndarray]]:
        weights = block.components.weights
        variance = noise.project(block.columns, block.components.projection)
        # Vectors that are fitted to noisy runs pick up more than their share of the noise: up to
        # the edge of Marchenko and Pastur's law.
        excess = (1 + np.sqrt((len(block.columns) - 1) / len(weights))) ** 2
        factors = 1 / noise.doubt, noise.doubt * excess
        fits = fit_in_rounds(
            block,
            lambda j: (points, weights[rows, j], variance[rows, j], factors, hyperprior),
            fit_noisy,
            _enough_for_the_signal,
            executor,
            progressbar,
        )
        return [(gp, variance[:, j] * factor / gp.variance) for j, (gp, factor) in enumerate(fits)]

    kept = [fit_block(block) for block in blocks]
    counts = [len(fits) for fits in kept]
    processes = tuple(process for fits in kept for process, _ in fits)
    shares = np.reshape([share for fits in kept for _, share in fits], (-1, len(prepared.runs)))
    basis = join_blocks(blocks, counts)
    weights = join_weights(blocks, counts)
    residuals = prepared.runs.outputs.read() - basis.mean - weights @ basis.vectors.T
    basis = _without_noise(basis, residuals, blocks, noise)
    if prepared.aligned is not None:  # its errors were measured on noisy runs too
        root = prepared.aligned.unknown
        real = 1 - noise.variance.mean(axis=0) / (np.sum(root**2, axis=0) + 1e-300)
        basis = basis.with_error(root * np.sqrt(np.maximum(real, 0.2)))
    return basis, weights, processes, np.ascontiguousarray(shares.T)


def _enough_for_the_signal(fits: list[NoisyProcess], is_last: bool) -> int | None:
    """The components up to the last that shows a signal, once two after it have shown none."""
    signal = np.flatnonzero([fit.process.error < _NO_SIGNAL for fit in fits])
    count = int(signal.max(initial=0)) + 1
    return count if is_last or count <= len(fits) - 2 else None


def _without_noise(
    basis: Basis, residuals: np.ndarray, blocks: list[Block], noise: RunNoise
) -> Basis:
    """Of the noise that the vectors leave out, only what spoiled the mean and them is an error.

    Of each output's `residuals`, `(runs, outputs)`, a share is noise. That shrinks what the basis
    leaves out, and the mean and `count` vectors each keep about ``1 / runs`` of it.
    """
    n = len(residuals)
    errors = np.empty(len(basis.mean))
    for block in blocks:
        count = np.count_nonzero(basis.vectors[block.columns].any(axis=0))
        squares = np.sum(residuals[:, block.columns] ** 2, axis=0)
        spread = squares / max(n - 1 - count, 1) + 1e-300
        share = np.ones(len(spread))
        if np.isfinite(noise.doubt):
            outside = max(0.0, 1 - count / len(spread))
            expected = outside * noise.variance[:, block.columns].mean(axis=0)
            ratios = np.clip(expected / spread, 1e-12, 1e3)
            # An output is judged with the others, unless it alone has more than noise can explain.
            alone = ratios * (1 + 4 * np.sqrt(2 / n)) < 1
            pooled = np.sum(~alone) / max(np.sum(1 / ratios[~alone]), 1e-300)
            share = np.where(alone, ratios, min(pooled, 1.0))
        whole = basis.truncation_variance[block.columns]
        of_noise = share * spread * (1 - share + (1 + count) / n)
        errors[block.columns] = (1 - share) ** 2 * whole + of_noise
    factors = np.minimum(errors / (basis.truncation_variance + 1e-300), 1)
    leftover = basis.leftover * np.sqrt(factors)[:, None]
    return replace(basis, leftover=leftover, white=basis.white * factors)


def _aligned(noise: RunNoise, aligned: Aligned) -> RunNoise:
    """Roughly, the noise of the shift, the stretch and the amplitude."""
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


def fit_mean(
    data: Replicates,
    options: MapOptions,
    build: Callable[[Prepared, RunNoise], BasisSurrogate],
    rng: np.random.Generator,
) -> tuple[BasisSurrogate, Prepared, bool]:
    """Choose the maps. Fit with a first guess at the noise, and again with what that shows of it.

    Also return whether the transform suits the noise.
    """
    prepared = prepare(data.runs, options, rng)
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
        residuals = RunResiduals(rows, z[rows] - mean, variance, nugget)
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
