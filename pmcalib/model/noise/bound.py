"""A `Noise` that has met its field data: its checks, its variables and its variances.

A measurement's error has the variance ``v * noise_sd^2``, where `v` is known and is 1 unless the
data give sds or weights. If it is relative, that is multiplied by the square of the model's mean.
If it is autocorrelated, a share `rho` of it has the correlation ``exp(-distance / lengthscale)``
along its curve, and the rest is independent.
"""

import zlib
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.messages import counted, listing, warn
from pmcalib.backend.runtime.rows import distinct_rows, split_by
from pmcalib.backend.runtime.types import Tensor, Value
from pmcalib.data.points import Points
from pmcalib.discrepancies.problem import Problem
from pmcalib.likelihood.layout import Values, pick_rows
from pmcalib.likelihood.marginals import times
from pmcalib.likelihood.noise import Errors
from pmcalib.model.noise.groups import find_groups, in_order, variables_at
from pmcalib.model.noise.options import NoiseOptions
from pmcalib.priors.declaration import Priors

CORRELATION = "noise_correlation"
LENGTHSCALE = "noise_lengthscale"
# Where the mean passes through zero, a relative error is that of this share of the measurement.
# It is chosen by hand, only to keep the variance above zero.
_LEAST_LEVEL = 1e-6


class BoundNoise:
    """The errors of one source's measurements.

    Attributes
    ----------
    problem : Problem
        Its noise has a group for each `noise_sd`. If that is relative, its known variance includes
        the measurements' own size, so that the other parts can size themselves by it.
    dims : dict or None
        Of `noise_sd`.
    errors : Errors
        For the likelihood, with a group for each set of measurements that always share a variance.
    first : (groups,) int
        The first measurement of each of those.
    """

    def __init__(self, options: NoiseOptions, problem: Problem) -> None:
        _check(options, problem)
        options = in_order(options, problem)
        noise = problem.noise
        index = problem.points.index
        dims = {"output": index.variables} if index else None
        if options.per_output:
            group, dims = find_groups(problem, options.per_output)
            noise = replace(noise, group=group)
        if options.relative:
            sizes = np.bincount(noise.cell, np.abs(problem.y)) / np.bincount(noise.cell)
            self._sizes = sizes[noise.cell]
            noise = replace(noise, variance=noise.variance * self._sizes**2)
        self.options = options
        self.dims = dims if noise.n_groups > 1 else None
        self._arrange(replace(problem, noise=noise))

    def with_cells_of(self, problem: Problem) -> "BoundNoise":
        """The same errors, for its own problem once some replicates have been told apart."""
        result = copy(self)
        result._arrange(problem)  # noqa: SLF001
        return result

    def _arrange(self, problem: Problem) -> None:
        self.problem, noise, options = problem, problem.noise, self.options
        self.errors = noise
        self.first = np.unique(noise.group, return_index=True)[1]
        if not (options.relative or options.autocorrelated or options.nu):
            return

        variable, self._variables = pd.factorize(variables_at(problem.points)[noise.cell])
        # Student-t errors have a variance for each measurement, and relative ones for each cell.
        finest = np.zeros_like(noise.cell)
        if options.nu:
            finest = np.arange(len(noise.cell))
        elif options.relative:
            finest = noise.cell
        keys = np.column_stack([noise.group, variable, finest])
        self.first, group = distinct_rows(keys.astype(float), tolerance=0)
        self._sd, self._variable = noise.group[self.first], variable[self.first]
        self.errors = self.shaped(replace(noise, group=group), problem.points)
        if options.autocorrelated and not self.errors.steps()[1].any():
            raise ValueError(
                "`Noise(autocorrelated=True)` needs curves, but no experiment has measurements at "
                "two places along the index. Give each curve as one row of `y`."
            )

    def shaped(self, errors: Errors, points: Points) -> Errors:
        """Errors at these points, with the tails and the curves that the options give them."""
        if self.options.nu:
            errors = replace(errors, nu=np.full(len(errors.cell), self.options.nu))
        if self.options.autocorrelated:
            assert points.index is not None
            variable, names = pd.factorize(variables_at(points)[errors.cell])
            place = points.index.numeric().coordinates[errors.cell, 0]
            curve = np.unique(errors.experiment * len(names) + variable, return_inverse=True)[1]
            errors = replace(errors, curve=curve, place=place)
        return errors

    @property
    def identity(self) -> list[str]:
        """What a fingerprint records, which is nothing for the default."""
        options = self.options
        if options == NoiseOptions():
            return []
        groups = zlib.crc32(self.problem.noise.group.astype("<i8").tobytes())
        return [f"Noise {options.relative} {groups} {options.autocorrelated} {options.nu}"]

    def default_sd(self) -> Tensor:
        """The prior of `noise_sd`, unless a method prescribes one."""
        spread = self.problem.noise_spread()
        return pm.HalfCauchy.dist(np.minimum(spread, 1.0) if self.options.relative else spread)

    def declare(self, priors: Priors) -> None:
        """Declare what it has besides `noise_sd`."""
        if self.options.per_output and priors.given(self.problem.noise_name) is None:
            self._check_groups(speak=not priors.is_scratch)
        if not self.options.autocorrelated:
            return
        dims = {"output": tuple(self._variables)} if len(self._variables) > 1 else None
        share = priors.declare(CORRELATION, lambda: pm.Uniform.dist(0.0, 1.0), dims=dims)
        priors.declare(LENGTHSCALE, self._default_lengthscale, dims=dims)
        if is_symbolic(share):
            return
        if np.any(share > 1):
            raise ValueError(f"`priors` fixes {CORRELATION!r} at {share}. Give at most 1.")
        before, gap = self.errors.steps()
        if np.any(share == 1) and (self.options.nu or np.any((before >= 0) & (gap == 0))):
            what = "`nu` applies to them" if self.options.nu else "repeated index values need them"
            raise ValueError(
                f"`priors` fixes {CORRELATION!r} at 1, which leaves no independent errors, but "
                f"{what}. Give less than 1, or leave it to be estimated."
            )

    def variances(self, values: Values, mean: Value | None) -> tuple[Value, Value, Value]:
        """By group of `errors`: the independent variance, that along curves, and its rate of decay.

        `values` are the source's own. Relative errors need the `mean` at the `first` measurements.
        """
        variance = values[self.problem.noise_name] ** 2
        none = np.zeros(len(self.first))
        if self.errors is self.problem.noise:
            return variance, none, none
        variance = _by_group(variance, self._sd)
        if mean is not None:
            variance = variance * ((mean / self._sizes[self.first]) ** 2 + _LEAST_LEVEL**2)
        if not self.options.autocorrelated:
            return variance, none, none
        share = _by_group(values[CORRELATION], self._variable)
        rate = _by_group(1 / values[LENGTHSCALE], self._variable)
        return variance * (1 - share), variance * share, rate

    def variable_of(self, points: Points) -> np.ndarray:
        """For each cell, its place in `noise_lengthscale`, or -1 for a variable never measured."""
        return pd.Index(self._variables).get_indexer(variables_at(points))

    def _default_lengthscale(self) -> Tensor:
        """Even odds, roughly, for each factor between the usual step and half a curve's length."""
        errors = self.errors
        gap = self.errors.steps()[1]
        assert errors.curve is not None
        length = np.bincount(errors.curve, gap)[errors.curve]
        ends = []
        for rows in split_by(self._variable[errors.group]):
            stepped = rows[gap[rows] > 0] if gap[rows].any() else np.flatnonzero(gap)
            ends.append(np.log([np.median(gap[stepped]), np.median(length[stepped]) / 2]))
        low, high = np.squeeze(ends).T
        # The two ends are two sds from the middle, but the prior always spans a factor of 20.
        return pm.LogNormal.dist((low + high) / 2, np.maximum((high - low) / 4, 0.75))

    def _check_groups(self, *, speak: bool) -> None:
        if self.problem.field.known_noise:
            raise ValueError(
                "`Noise(per_output=...)` estimates the noise, but the field data state theirs. "
                "Leave one out or, for a factor on each stated sd, give 'noise_scale' a prior."
            )
        alone = np.bincount(self.problem.noise.group) == 1
        if speak and self.dims and alone.any():
            [labels] = self.dims.values()
            warn(
                f"`per_output` leaves {counted(int(alone.sum()), 'group')} with one measurement "
                f"({listing(np.array(labels)[alone].tolist())}), from which no sd can be told "
                "apart from a poor fit. Join groups, give 'noise_sd' a prior, or use "
                "`Noise(relative=True)`."
            )


def _by_group(value: Value, index: np.ndarray) -> Value:
    """`value[index]`, where a single value is a scalar."""
    if not index.any():
        return value * np.ones(len(index))
    return times(pick_rows(index, int(index.max()) + 1), value)


def _check(options: NoiseOptions, problem: Problem) -> None:
    field = problem.field
    index = problem.points.index
    if options.relative and field.known_noise:
        raise ValueError(
            "`Noise(relative=True)` makes the sd a fraction, but the field data state theirs in "
            "the units of `y`. Leave one out. For a known fraction, such as 1%, give "
            "`priors={'noise_sd': 0.01}`, with `weights` if it differs between measurements."
        )
    chosen = [name for name in ("per_output", "autocorrelated", "nu") if getattr(options, name)]
    if chosen and field.blocks:
        raise ValueError(
            f"`noise_cov` already says how the errors go together, so `Noise({chosen[0]}=...)` "
            "cannot apply. Leave one out, or state the noise with `noise_sd`."
        )
    if options.autocorrelated and (index is None or index.numeric().rank != 1):
        kind = "a scalar output" if index is None else f"an index of {index.rank} coordinates"
        raise ValueError(
            "`Noise(autocorrelated=True)` needs one numeric `index`, such as time, but the field "
            f"data have {kind if index is None or index.rank else 'labelled outputs'}. If `x` is "
            "the position along a curve, pass it as `index`. Otherwise use `noise_cov`, or a "
            "`discrepancy`."
        )
    if options.nu and problem.source.jumps:
        raise ValueError(
            "`Noise(nu=...)` adds a variable for each measurement, which needs gradients, and this "
            "emulator has none. Fit it without `algorithm='paper'`."
        )
    if options.relative:
        # An emulator that is yet to be fitted gives 0 everywhere.
        flat = (problem.usable_residuals == problem.y).all(axis=0)
        zero = np.flatnonzero((problem.y == 0) | (flat & ~flat.all()))
        if zero.size:
            i = zero[0]
            where = "" if index is None else f" at {index.describe(problem.noise.cell[i])}"
            raise ValueError(
                f"With `Noise(relative=True)` a value of 0 has no error, but the "
                f"{'simulator' if problem.y[i] else 'measurement'} is 0 in row "
                f"{field.rows[problem.noise.experiment[i]]}{where} ({len(zero)} in all). Set such "
                "measurements to NaN or, for errors with a floor, state `weights` or `noise_sd`."
            )
