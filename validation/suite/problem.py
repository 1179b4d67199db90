"""A calibration problem whose simulator is cheap enough to give the exact posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import cached_property

import numpy as np
from scipy.special import logsumexp
from scipy.stats import qmc

# Rows that are simulated at once, so that the temporaries stay in the cache.
_CHUNK = 1000


@dataclass(frozen=True, eq=False)
class Problem:
    """A simulator, its design, and noisy measurements of it at `truth`.

    Attributes
    ----------
    simulator
        `simulator(t)`, or `simulator(x, t)` with controls. From rows of inputs to `(rows,)` or
        `(rows, outputs)`, where the curves of several variables lie end to end.
    index
        The outputs' grid or labels, or None for scalar output.
    sd : number or (outputs,)
        The noise, in the outputs' units or, if `relative`, as a share of their true values.
    log
        The parameters with a log-uniform design and prior.
    controls, sites
        The range of each control input, and their values in the field, `(sites, controls)`.
    variables
        The names of the variables that share `index`, if there are several.
    seed
        Of the noise.
    """

    simulator: Callable
    bounds: dict
    truth: tuple
    index: np.ndarray | list | None
    n_runs: int
    sd: float | np.ndarray
    relative: bool = False
    log: tuple = ()
    controls: dict = dataclass_field(default_factory=dict)
    sites: np.ndarray = dataclass_field(default_factory=lambda: np.empty((1, 0)))
    variables: tuple = ()
    seed: int = 5

    def at(self, truth=None, seed=None):
        """The same problem and runs, measured at another truth or with other noise."""
        truth = self.truth if truth is None else tuple(truth)
        return replace(self, truth=truth, seed=self.seed if seed is None else seed)

    def variants(self, n):
        """This problem, then `n - 1` with new noise and truths from the middle 80% of each axis."""
        unit = np.random.default_rng(11).uniform(0.1, 0.9, (n - 1, len(self.bounds)))
        return [self, *(self.at(t, self.seed + i) for i, t in enumerate(self.natural(unit), 1))]

    @property
    def logged(self):
        return np.array([name in self.log for name in self.bounds])

    def natural(self, unit):
        """Parameters from points of the unit cube, on which the prior is uniform."""
        low, high = self.limits
        values = low + np.asarray(unit) * (high - low)
        values[..., self.logged] = np.exp(values[..., self.logged])
        return values

    def unit(self, values):
        """The inverse of `natural`."""
        (low, high), values = self.limits, np.array(values, float)
        values[..., self.logged] = np.log(values[..., self.logged])
        return (values - low) / (high - low)

    @cached_property
    def limits(self):
        """The lower and upper bounds, in logs where the prior is log-uniform."""
        limits = np.array(list(self.bounds.values()), float)
        limits[self.logged] = np.log(limits[self.logged])
        return limits.T

    def simulate(self, x, t):
        """`(rows, outputs)`, whatever the kind of output. Without controls, `x` is ignored."""
        y = self.simulator(x, t) if self.controls else self.simulator(t)
        return y.reshape(len(t), -1)

    def design(self, n=None, seed=3):
        """A Latin hypercube as `x` and `t`. Without controls, `x` has no columns."""
        k = len(self.controls)
        sampler = qmc.LatinHypercube(k + len(self.bounds), rng=seed, optimization="random-cd")
        unit = sampler.random(n or self.n_runs)
        low, high = np.reshape(list(self.controls.values()), (k, 2)).T
        return low + unit[:, :k] * (high - low), self.natural(unit[:, k:])

    @cached_property
    def runs(self):
        """`x`, `t` and `y`, each with a row for each run of the default design."""
        x, t = self.design()
        return x, t, self.simulate(x, t)

    def clean(self, theta):
        """Noiseless measurements, `(rows, measurements)`: all of one site, then the next."""
        theta = np.atleast_2d(np.asarray(theta, float))
        x, t = np.tile(self.sites, (len(theta), 1)), np.repeat(theta, len(self.sites), axis=0)
        starts = range(0, len(t), _CHUNK)
        y = [self.simulate(x[i : i + _CHUNK], t[i : i + _CHUNK]) for i in starts]
        return np.concatenate(y).reshape(len(theta), -1)

    def noise_sd(self, truth=None):
        """The sd of each measurement at `truth`, which defaults to the problem's own."""
        clean = self.clean(self.truth if truth is None else truth).reshape(len(self.sites), -1)
        return (self.sd * (np.abs(clean) if self.relative else np.ones_like(clean))).ravel()

    @cached_property
    def data(self):
        """The measurements and their sds."""
        clean, sd = self.clean(self.truth)[0], self.noise_sd()
        return clean + sd * np.random.default_rng(self.seed).standard_normal(len(sd)), sd

    def ensemble(self, x=None, t=None):
        """The default runs, or those at `x` and `t`."""
        import pmcalib as pc

        x, t, y = self.runs if t is None else (x, t, self.simulate(x, t))
        return pc.Ensemble(
            t=t, x=self._named(x), y=self._shaped(y), index=self.index, bounds=self.bounds
        )

    def field(self):
        import pmcalib as pc

        y, sd = (self._shaped(values.reshape(len(self.sites), -1)) for values in self.data)
        return pc.FieldData(y=y, x=self._named(self.sites), index=self.index, noise_sd=sd)

    def priors(self):
        import pymc as pm

        nearly_log_uniform = pm.LogNormal.dist(0, 100)
        return {n: pm.Truncated.dist(nearly_log_uniform, *self.bounds[n]) for n in self.log}

    def _named(self, x):
        return dict(zip(self.controls, x.T, strict=True)) if self.controls else None

    def _shaped(self, y):
        if self.variables:
            return dict(zip(self.variables, np.hsplit(y, len(self.variables)), strict=True))
        return y[:, 0] if self.index is None else y

    def log_likelihood(self, unit):
        """Of the true simulator, up to a constant, at rows of the unit cube."""
        y, sd = self.data
        errors = (self.clean(self.natural(unit)) - y) / sd
        return -0.5 * np.einsum("ij,ij->i", errors, errors)

    def exact(self, n=3000, seed=0):
        """Draws of the posterior on the unit cube, by tempered SMC on the true simulator."""
        rng, d = np.random.default_rng(seed), len(self.bounds)
        u = rng.random((n, d))
        ll, beta = self.log_likelihood(u), 0.0
        while beta < 1:
            step = 1 - beta
            while 2 * logsumexp(step * ll) - logsumexp(2 * step * ll) < np.log(0.6 * n):
                step *= 0.7
            beta = 1.0 if step == 1 - beta else beta + step
            keep = rng.choice(n, n, p=np.exp(step * ll - logsumexp(step * ll)))
            u, ll = u[keep], ll[keep]
            for _ in range(6 + 3 * d):
                size = np.exp(rng.uniform(-2, 0.3, (n, 1))) * 2.4 / np.sqrt(2 * d)
                new = u + size * (u[rng.permutation(n)] - u[rng.permutation(n)])
                inside = np.all((new > 0) & (new < 1), axis=1)
                new_ll = np.full(n, -np.inf)
                new_ll[inside] = self.log_likelihood(new[inside])
                move = np.log(rng.random(n)) < beta * (new_ll - ll)
                u[move], ll[move] = new[move], new_ll[move]
        return u


def compare(draws, exact, weights=None):
    """The widening (a geometric mean over principal axes) and the worst shift in `draws`' sds."""
    own = np.atleast_2d(np.cov(draws.T, aweights=weights))
    ratio = np.linalg.slogdet(own)[1] - np.linalg.slogdet(np.atleast_2d(np.cov(exact.T)))[1]
    gap = np.average(draws, axis=0, weights=weights) - exact.mean(axis=0)
    return float(np.exp(ratio / (2 * len(own)))), float(np.max(np.abs(gap) / np.diag(own) ** 0.5))


def columns(inputs):
    """Each input as `(rows, 1)`, to broadcast against a grid."""
    return inputs.T[:, :, None]


def integrate(slope, state, dt, n, every=1):
    """`n` Runge-Kutta steps from `(variables, rows)`, as `(variables, rows, times)`."""
    out = []
    for i in range(1, n + 1):
        a = slope(state)
        b = slope(state + dt / 2 * a)
        c = slope(state + dt / 2 * b)
        state = state + dt / 6 * (a + 2 * b + 2 * c + slope(state + dt * c))
        if i % every == 0:
            out.append(state)
    return np.moveaxis(np.array(out), 0, -1)
