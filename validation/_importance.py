"""A model's posterior by adaptive importance sampling, which compiles nothing.

Points are on the problem's unit cube, where the prior is uniform. Every point is weighted against
the mixture of all proposals so far, so no evaluation is wasted.
"""

import numpy as np
import pymc as pm
import pytensor
from scipy import optimize, stats
from scipy.special import logsumexp

try:
    from pmcalib.backend.compiled.interpreter import Interpreter
except ImportError:  # release 6899df9
    from pmcalib.ops.interpreter import Interpreter

BUDGET, BATCH = 4000, 240
ENOUGH_ESS = 400
N_PRIOR_STARTS, STEPS_PER_CLIMB = 6, 50


class Likelihood:
    """A model's log likelihood on the unit cube, with a count of its evaluations."""

    def __init__(self, problem, model):
        self.problem, self.count = problem, 0
        names = list(problem.bounds)
        rest = [i for i, name in enumerate(names) if name not in problem.log]
        places = {f"theta[{name}]": i for i, name in enumerate(names)}
        places |= {"theta": slice(None), "theta_default": rest}
        free, y = model.free_RVs, model["y"]
        self.places = [places[rv.name] for rv in free]
        logp = pm.logp(y, model.rvs_to_values[y], warn_rvs=False).sum()
        self._value = Interpreter(free, [logp])
        self._both = Interpreter(free, [logp, *pytensor.grad(logp, free)])

    def _run(self, function, unit):
        self.count += 1
        theta = self.problem.natural(unit)
        return theta, function(*(np.asarray(theta[at]) for at in self.places))

    def __call__(self, unit):
        if not np.all((unit >= 0) & (unit <= 1)):
            return -np.inf
        _, [value] = self._run(self._value, unit)
        return float(value) if np.isfinite(value) else -np.inf

    def cost(self, unit):
        """The negative log likelihood and its gradient."""
        theta, [value, *slopes] = self._run(self._both, unit)
        gradient = np.empty(len(unit))
        for at, slope in zip(self.places, slopes, strict=True):
            gradient[at] = slope
        low, high = self.problem.limits
        return -float(value), -gradient * (high - low) * np.where(self.problem.logged, theta, 1)


def climb(likelihood, start):
    """The nearest mode, its log likelihood, and the covariance that its curvature implies."""
    d, scale = len(start), 0.03  # L-BFGS-B's first step has length 1, which would cross the box

    def cost(z):
        value, gradient = likelihood.cost(z * scale)
        return value, gradient * scale

    bounds, options = [(1e-3 / scale, 0.999 / scale)] * d, {"maxfun": STEPS_PER_CLIMB, "ftol": 1e-6}
    found = optimize.minimize(cost, start / scale, jac=True, bounds=bounds, options=options)
    mode, step = found.x * scale, 5e-4
    slopes = np.array([likelihood.cost(mode + step * axis)[1] for axis in np.eye(d)])
    hessian = np.nan_to_num(slopes - found.jac / scale) / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # The uniform prior has a precision of 12.
    return mode, -found.fun, vectors / (np.abs(values) + 12) @ vectors.T


class Pool:
    """All the points so far, and the proposals that they came from."""

    def __init__(self, likelihood, d, rng):
        self.likelihood, self.rng, self.proposals = likelihood, rng, []
        self.points = rng.random((BATCH, d))
        self.values = np.array([likelihood(point) for point in self.points])

    def add(self, centre, covariance, n):
        proposal = stats.multivariate_t(centre, covariance + 1e-12 * np.eye(len(centre)), df=5)
        points = proposal.rvs(n, random_state=self.rng)
        self.proposals.append((proposal, n))
        self.points = np.vstack([self.points, points])
        self.values = np.append(self.values, [self.likelihood(point) for point in points])

    def weights(self):
        densities = [np.log(n) + proposal.logpdf(self.points) for proposal, n in self.proposals]
        logs = self.values - np.logaddexp(np.log(BATCH), logsumexp(densities, axis=0))
        return np.exp(logs - logsumexp(logs))

    def adapt(self):
        """Propose from the whole posterior, and about points that the proposals have neglected."""
        weights, d = self.weights(), self.points.shape[1]
        # Clipping the largest weights keeps the covariance from collapsing onto a few points.
        clipped = np.minimum(weights, np.sort(weights)[-5 * d]) + 1e-300
        covariance = np.cov(self.points.T, aweights=clipped)
        points, heavy = (
            self.points,
            self.rng.choice(len(weights), 3, p=weights**2 / (weights @ weights)),
        )
        self.add(np.average(points, axis=0, weights=clipped), covariance, BATCH // 2)
        for centre in points[heavy]:
            gaps = points - centre
            distances = np.sum(gaps * np.linalg.solve(covariance, gaps.T).T, axis=1)
            near = np.argsort(distances)[: 25 * d]
            local = np.cov(
                points[near].T, aweights=np.sqrt(clipped[near]) + 1e-3 * clipped.max() ** 0.5
            )
            self.add(centre, 2 * local, BATCH // 6)


def importance_sample(problem, model, exact, seed=1, also=()):
    """Points, their weights, their effective number, and the number of modes that matter.

    The search starts both from the `exact` draws and from the prior, so that false modes show.
    It `also` starts from any further points.
    """
    likelihood, centre, covariance = Likelihood(problem, model), exact.mean(axis=0), np.cov(exact.T)
    pool = Pool(likelihood, len(centre), np.random.default_rng(seed))
    ranked = pool.points[np.argsort(-pool.values)]
    # The best points of the prior often share a basin, so half the starts are lesser ones.
    half = N_PRIOR_STARTS // 2
    starts = [centre, *ranked[:half], *ranked[10 : 10 + 10 * half : 10], *also]
    modes = []
    for mode, value, spread in sorted((climb(likelihood, s) for s in starts), key=lambda m: -m[1]):
        if all((mode - m) @ np.linalg.solve(c, mode - m) > 9 for m, _, c in modes):
            modes.append((mode, value + np.linalg.slogdet(spread)[1] / 2, spread))
    most = max(mass for _, mass, _ in modes)
    for mode, mass, spread in modes:
        if mass > most - 10:
            pool.add(mode, 1.5 * spread, BATCH // 2)
    for widening in (1.2, 4, 15):
        pool.add(centre, widening**2 * covariance, BATCH // 2)
    while True:
        pool.adapt()
        weights = pool.weights()
        ess = 1 / (weights @ weights)
        if ess >= ENOUGH_ESS or likelihood.count + BATCH > BUDGET:
            return pool.points, weights, ess, sum(mass > most - 3 for _, mass, _ in modes)
