"""Posteriors to diagnose, made without compiling a model."""

import arviz as az
import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import softmax

import pmcalib as pc
from pmcalib.inference.flat import FlatPosterior, prior_spread
from pmcalib.inference.modes import laplace_root
from pmcalib.inference.search import ModeSearch

TIMES, STARTS = np.linspace(0, 10, 21), np.array([55.0, 70, 85])
BOUNDS = {"k": (0.1, 0.6), "a": (10, 30)}


def cool(x, k, a):
    x, k, a = (np.reshape(np.asarray(v, float), (-1, 1)) for v in (x, k, a))
    return a + (x - a) * np.exp(-k * TIMES)


def measure(k=0.3, a=18, seed=0):
    return cool(STARTS, k, a) + np.random.default_rng(seed).normal(0, 0.3, (3, len(TIMES)))


def field(y, **noise):
    return pc.FieldData(x={"start": STARTS}, y=y, index=TIMES, **noise)


def as_posterior(model, objective, points):
    """From unconstrained points, `(chain, draw, variables)`."""
    variables = model.free_RVs + model.deterministics
    rows, back = np.unique(points.reshape(-1, points.shape[2]), axis=0, return_inverse=True)
    columns = zip(*map(objective.evaluator(variables), rows), strict=True)
    back = back.reshape(points.shape[:2])
    posterior = az.dict_to_dataset(
        {v.name: np.array(column)[back] for v, column in zip(variables, columns, strict=True)},
        coords={dim: list(labels) for dim, labels in model.coords.items()},
        dims={key: list(dims) for key, dims in model.named_vars_to_dims.items()},
    )
    return xr.DataTree.from_dict({"posterior": posterior})


def resampled(model, count=300):
    """Independent draws about the highest mode, by importance resampling."""
    objective, rng = FlatPosterior(model, jacobian=True), np.random.default_rng(0)
    search = ModeSearch(objective, rng, 2)
    mode = search.optima[0].point
    root = laplace_root(objective, mode, 3 * prior_spread(search.draws))
    proposal = stats.multivariate_t(np.zeros(len(mode)), df=4)
    z = proposal.rvs(count, random_state=rng).reshape(count, -1)
    points = mode + z @ root.T
    weights = softmax(-np.array([objective.cost(point) for point in points]) - proposal.logpdf(z))
    return as_posterior(model, objective, points[rng.choice(count, (4, 600), p=weights)])


def with_theta(idata, theta):
    """A posterior with other draws of theta."""
    posterior = idata["posterior"].to_dataset()
    changed = posterior.assign(theta=posterior["theta"].copy(data=theta))
    return xr.DataTree.from_dict({"posterior": changed})


def codes(diagnosis):
    return {finding.code for finding in diagnosis.findings}


def message(diagnosis, code):
    [found] = [finding.message for finding in diagnosis.findings if finding.code == code]
    return found
