"""Plain `pm.sample` converges on awkward posteriors with one mode, in 9 seeds of 10.

python validation/convergence.py [NAME ...] [--seeds N]

A seed passes if four chains of the default length give every variable an R-hat of at most 1.01
and a bulk ESS of at least 400, and under 0.1% of their draws diverge.
"""

import argparse
import sys
from pathlib import Path
from unittest import mock

import _sepia
import numpy as np
import nutpie
import pymc as pm
from _report import Report
from scipy.stats import qmc

import pmcalib as pc
from pmcalib.analysis.sample.rounds import judge

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import _problems

QUIET = {"progressbar": False}


def al5083():
    if not (directory := _problems.find_data("al5083")):
        return None
    runs, _, measured = _problems.al5083(directory)
    return pc.flagp_model(runs, pc.FieldData(y=measured, noise_sd=0.01 * measured), **QUIET)


def large():
    return pc.flagp_model(_problems.large_runs(), _problems.large_field(), **QUIET)


def bayarri(discrepancy):
    data = pc.datasets.bayarri()
    return pc.sgasp_model(data.simulator, data.field, discrepancy=discrepancy, trend="constant")


def correlated():
    """70 runs of 66 outputs that depend mostly on three blends of five parameters."""
    rng, s = np.random.default_rng(0), np.linspace(0.1, 1, 22)

    def simulate(t):
        a, b, c, d, e = t.T[:, :, None]
        first, second, third = (1 + a) * (1 + b), c + 0.7 * d**2, e * (0.5 + a)
        parts = [1 - 0.2 * first * np.exp(-s), np.exp(-second * s) + 0.02 * b, third * s + 0.03 * d]
        return np.hstack(parts)

    t = qmc.LatinHypercube(5, rng=rng).random(70)
    y, clean = simulate(t), simulate(np.array([[0.4, 0.6, 0.3, 0.7, 0.5]]))[0]
    gaps = np.abs(np.subtract.outer(*2 * [np.arange(66)]))
    covariance = 0.01**2 * (0.3 * np.eye(66) + 0.7 * np.exp(-((gaps / 6) ** 2)))
    runs = pc.Ensemble(
        t=t, y=rng.normal(y, 0.002), index=np.arange(66), bounds=dict.fromkeys("abcde", (0, 1))
    )
    measured = rng.multivariate_normal(clean, covariance)
    field = pc.FieldData(y=measured[None], index=np.arange(66), noise_cov=covariance)
    return pc.flagp_model(runs, field, **QUIET)


def ridge(priors=None, y=0.5, name=""):
    t = np.random.default_rng(0).random((100, 2))
    runs = pc.Ensemble(
        t=t, y=t[:, 1] - 0.3 * np.sin(6 * t[:, 0]), bounds=dict.fromkeys("ab", (0, 1))
    )
    field = pc.FieldData(y=[y], noise_sd=0.005)
    return pc.flagp_model(runs, field, priors=priors, name=name, **QUIET)


def own_priors():
    return ridge({"a": pm.Beta.dist(2, 3), "b": pm.TruncatedNormal.dist(0.5, 1, lower=0, upper=1)})


def hierarchy():
    with pm.Model() as model:
        typical = pm.Uniform("typical", 0.3, 0.7)
        for name, y in {"first": 0.5, "second": 0.4}.items():
            a = pm.TruncatedNormal(f"{name}_a", typical, 0.2, lower=0, upper=1)
            ridge({"a": a}, y, name)
    return model


MODELS = {
    "ridge": ridge,
    "own_priors": own_priors,
    "hierarchy": hierarchy,
    "bayarri_gasp": lambda: bayarri(pc.GaSP()),
    "bayarri_sgasp": lambda: bayarri(pc.SGaSP()),
    "svdgp_fixed": lambda: _sepia.build("fixed", True, priors=None)[0],
    "svdgp_joint": lambda: _sepia.build("joint", True, priors=None)[0],
    "svdgp_narrow_prior": lambda: _sepia.build("fixed", True)[0],
    "correlated": correlated,
    "al5083": al5083,
    "large": large,
}


def compiling_once():
    """A context in which `pm.sample` reuses the first model that it compiles."""
    compile_model, compiled = nutpie.compile_pymc_model, []

    def reuse(*args, **kwargs):
        compiled[:] = compiled or [compile_model(*args, **kwargs)]
        return compiled[0]

    return mock.patch("nutpie.compile_pymc_model", reuse)


def main(names, n_seeds):
    report = Report("Problem", "Seeds that pass", "Worst R-hat", "Least ESS", "Most divergent")
    for name in names:
        if (model := MODELS[name]()) is None:
            continue
        with compiling_once():
            found = [
                judge(pm.sample(model=model, chains=4, random_seed=seed, quiet=True), model)
                for seed in range(n_seeds)
            ]
        passed = sum(each.ok for each in found)
        report.row(
            name,
            f"{passed} of {n_seeds}",
            f"{max(each.rhat for each in found):.3f}",
            f"{min(each.ess for each in found):.0f}",
            f"{max(each.divergent for each in found):.2%}",
        )
        report.require(passed >= 0.9 * n_seeds, f"{name} converges in {passed} of {n_seeds} seeds")
    report.finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    main(arguments.names, arguments.seeds)
