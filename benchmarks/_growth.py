"""The work that `growth.py` times. Each row maps a size to a call, after any set-up."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from _growth_cases import (
    NOISE_SD,
    QUIET,
    after,
    arrays,
    bounds,
    build,
    build_sources,
    drawn,
    emulator,
    ensemble,
    long_table,
    measured,
    on_site,
    on_site_runs,
    path,
    places,
    simulator,
    solved,
    variables,
)
from harness import PLAIN

import pmcalib as pc

#: The function, what grows, its usual size, the power of that which the job needs, and the work.
ROWS = []


def row(name, grows, usual, needs, work):
    ROWS.append((name, grows, usual, needs, work))


def sizes_of(name, work, *sizes):
    """A row for each `(what grows, its usual size, the power needed, other sizes)`."""
    for grows, usual, needs, *rest in sizes:
        others = rest[0] if rest else {}
        words = ", ".join([grows, *(f"{key}={value}" for key, value in others.items())])
        row(name, words, usual, needs, lambda n, g=grows, o=others: work(**{g: n}, **o))


# Data

RUNS = ("runs", 20_000, 1, {"outputs": 20}), ("outputs", 10_000, 1), ("parameters", 20, 1)
sizes_of("Ensemble", lambda **s: partial(pc.Ensemble, **arrays(**s)), *RUNS)
row("Ensemble", "variables", 100, 1, lambda n: partial(pc.Ensemble, **variables(n)))
sizes_of("extend", lambda **s: partial(ensemble(**s).extend, ensemble(**s, seed=1)), *RUNS[:2])
sizes_of(
    "FieldData",
    lambda **s: lambda: measured(**s).to_frame(),
    *[(grows, 20_000, 1) for grows in ("sites", "outputs", "replicates")],
)
sizes_of(
    "from_long",
    lambda **s: partial(pc.Ensemble.from_long, long_table(**s), t=[*bounds()], x="x"),
    ("runs", 1000, 1),
    ("outputs", 1000, 1),
    ("count", 30, 1, {"outputs": 10}),
    ("runs", 300, 1, {"ragged": True}),
    ("outputs", 300, 1, {"ragged": True}),
)
sizes_of(
    "FieldData.from_long",
    lambda **s: partial(pc.FieldData.from_long, long_table(**s).drop(columns=[*bounds()]), x="x"),
    ("runs", 1000, 1),
    ("runs", 300, 1, {"ragged": True}),
    ("count", 30, 1, {"outputs": 10}),
)

# Designs


def run_design(runs=50, outputs=20, resume=False):
    given = arrays(runs)
    design, own = pd.concat([given["x"], given["t"]], axis=1), simulator(outputs)
    call, file = partial(pc.run_design, own, design, **QUIET), path()
    if resume:
        call(checkpoint=file)
    return lambda: call(checkpoint=file if resume else path())


row("latin_hypercube", "runs", 20_000, 1, lambda n: partial(pc.latin_hypercube, n, bounds(6)))
row("on_site_design", "sites", 20, 1, lambda n: partial(pc.on_site_design, places(n), 20, bounds()))
sizes_of("run_design", run_design, ("runs", 500, 1), ("runs", 500, 1, {"resume": True}), RUNS[1])

# Emulators


def fit(kind, gaps=False, y_sd=None, **sizes):
    given = arrays(**sizes)
    given["y"][np.random.default_rng(0).random(given["y"].shape) < 0.02 * gaps] = np.nan
    return partial(kind.fit, pc.Ensemble(**given, keep_partial=gaps, y_sd=y_sd), **QUIET)


def predict(kind, points=10, **sizes):
    given = arrays(points, parameters=sizes.get("parameters", 2))
    return partial(emulator(kind, **sizes).predict, x=given["x"], t=given["t"])


def round_trip(fitted):
    return lambda: (fitted.save(file := path()), pc.load_emulator(file))


OUTPUTS, PARAMETERS = ("outputs", 1000, 1), ("parameters", 3, 2)
sizes_of("GPEmulator.fit", partial(fit, pc.GPEmulator), ("runs", 60, 3), PARAMETERS)
sizes_of("PPGaSPEmulator.fit", partial(fit, pc.PPGaSPEmulator), ("runs", 60, 3), OUTPUTS)
sizes_of(
    "LocalGPEmulator.fit",
    partial(fit, pc.LocalGPEmulator),
    ("runs", 3000, 1),
    OUTPUTS,
    ("outputs", 100, 1, {"gaps": True}),
    ("runs", 1500, 1, {"y_sd": 0.01}),
)
row(
    "LocalGPEmulator.fit",
    "variables",
    3,
    1,
    lambda n: partial(pc.LocalGPEmulator.fit, pc.Ensemble(**variables(n)), **QUIET),
)
sizes_of(
    "NonseparableEmulator.fit",
    partial(fit, pc.NonseparableEmulator),
    ("outputs", 10, 2, {"runs": 15}),
)
row(
    "OnSiteEmulator.fit",
    "sites",
    5,
    1,
    lambda n: partial(pc.OnSiteEmulator.fit, on_site_runs(n), **QUIET),
)
for own in pc.GPEmulator, pc.LocalGPEmulator, pc.PPGaSPEmulator:
    sizes_of(f"{own.__name__}.predict", partial(predict, own), ("points", 20_000, 1))
sizes_of("CustomEmulator.predict", partial(predict, pc.CustomEmulator), ("points", 20_000, 1))
sizes_of(
    "NonseparableEmulator.predict",
    partial(predict, pc.NonseparableEmulator, runs=15, outputs=10),
    ("points", 200, 1),
)
row(
    "OnSiteEmulator.predict",
    "sites",
    60,
    1,
    lambda n: partial(on_site(n).predict, x=places(n), t=[[0.5, 0.5]]),
)
sizes_of("save", lambda **s: round_trip(emulator(**s)), ("runs", 3000, 1), OUTPUTS)
row("save", "sites", 60, 1, lambda n: round_trip(on_site(n)))
sizes_of(
    "cross_validate",
    lambda folds=None, **s: partial(pc.cross_validate, emulator(**s), folds=folds, **QUIET),
    ("runs", 3000, 1),
    ("runs", 3000, 1, {"folds": 5}),
    OUTPUTS,
)
row("cross_validate", "sites", 60, 1, lambda n: partial(pc.cross_validate, on_site(n), **QUIET))
sizes_of(
    "sobol_indices",
    lambda **s: partial(pc.sobol_indices, emulator(**s), n_samples=256, **QUIET),
    OUTPUTS,
    PARAMETERS,
)
sizes_of(
    "emulate",
    lambda sites: lambda: pc.emulate(emulator(), pm.Normal.dist(shape=2), x=places(sites)),
    ("sites", 500, 1),
)

# Models. Up to 500 sites, those that an emulator or a GP ties together cost their cube.

MODELS = (
    ("sites", 600, 1, {"gp": True, "runs": 0}),
    ("sites", 600, 1, {"runs": 20}),
    ("outputs", 1000, 1),
    ("replicates", 1000, 1),
    ("parameters", 3, 2),
    ("sites", 30, 1, {"runs": 0, "units": True, "outputs": 5}),
    ("outputs", 100, 1, {"autocorrelated": True}),
)
sizes_of("calibration_model", build, *MODELS, ("replicates", 200, 1, {"nu": 4}))
row("multi_source_model", "sources", 2, 2, build_sources)
row(
    "oss_model",
    "sites",
    60,
    3,
    lambda n: partial(pc.oss_model, on_site(n), measured(n), restarts=2),
)
row("svdgp_model", "runs", 20, 3, lambda n: partial(pc.svdgp_model, ensemble(runs=n), measured()))


def preset(method, runs=60, **sizes):
    source = ensemble(runs=runs, outputs=sizes.get("outputs", 1)) if runs else simulator()
    return partial(method, source, measured(**sizes), **QUIET if runs else {})


def with_discrepancy(discrepancy, **sizes):
    source = simulator(sizes.get("outputs", 1))
    return partial(pc.calibration_model, source, measured(**sizes), discrepancy=discrepancy)


def sample(draws=500, **sizes):
    options = {"chains": 2, "cores": 1, "random_seed": 0, "quiet": True}
    return partial(pc.sample, solved(**sizes)[0], draws=draws, **options)


sizes_of(
    "sgasp_model",
    partial(preset, pc.sgasp_model),
    ("sites", 40, 3, {"runs": 0}),
    ("sites", 60, 3),
    ("sites", 600, 1, {"runs": 0}),
    ("outputs", 100, 1),
)
sizes_of("flagp_model", partial(preset, pc.flagp_model), ("runs", 1000, 1), ("outputs", 100, 1))
for own, *sizes in [
    (pc.GaSP(), ("outputs", 100, 1)),
    (pc.BasisDiscrepancy("linear"), OUTPUTS, ("sites", 20, 3, {"outputs": 10})),
    (pc.CovarianceDiscrepancy(0.01 * pm.gp.cov.Matern52(1, ls=0.5)), ("sites", 60, 3)),
]:
    sizes_of(type(own).__name__, partial(with_discrepancy, own), *sizes)
sizes_of("sample", sample, ("draws", 500, 1), ("outputs", 100, 1), ("replicates", 100, 1))
sizes_of("fit_map", lambda **s: partial(pc.fit_map, solved(**s)[0], restarts=1), *MODELS[2:5])

# After sampling

DRAWS, SOURCES, ON_SITE = ("draws", 1000, 1), ("sources", 2, 1), ("on_sites", 60, 3)
sizes_of(
    "diagnose", partial(after, pc.diagnose), *MODELS, DRAWS, SOURCES, ON_SITE, ("runs", 3000, 1)
)
CURVES = ("outputs", 100, 1), ("replicates", 100, 1)
for own, *sizes in [
    (pc.compute_log_likelihood, *MODELS[:4], MODELS[5]),
    (pc.loo_pit, MODELS[1], *CURVES),
    (pc.leave_one_site_out, MODELS[1], *CURVES, MODELS[6]),
]:
    sizes_of(own.__name__, partial(after, own, options=QUIET), *sizes)


def predict_at(new=10, draws=40, **sizes):
    return after(pc.predict, draws, {"x": places(new), **QUIET}, **sizes)


def propose(n_runs=10, **sizes):
    return after(pc.propose_runs, options={"n_runs": n_runs, "random_seed": 0}, **sizes)


NEW = [("new", 600, 1, others) for others in ({}, {"gp": True, "runs": 0}, {"outputs": 10})]


def predict_with(kind, discrepancy, new, runs=60):
    model = pc.calibration_model(
        emulator(kind, runs=runs, outputs=10), measured(outputs=10), discrepancy=discrepancy
    )
    options = {"model": model, "x": places(new), "draws": 40, **QUIET}
    return partial(pc.predict, pc.fit_map(model, restarts=1), **options)


for kind, own, usual, needs, runs in [
    (pc.PPGaSPEmulator, pc.BasisDiscrepancy("linear"), 600, 1, 60),
    (pc.LocalGPEmulator, pc.SGaSP(), 600, 1, 3000),
    (pc.NonseparableEmulator, None, 20, 1, 15),
    (pc.GPEmulator, pc.CovarianceDiscrepancy(0.01 * pm.gp.cov.Matern52(2, ls=0.5)), 20, 3, 60),
]:
    words = f"new, {kind.__name__}" + (f" and {type(own).__name__}" if own else "")
    row("predict", words, usual, needs, partial(predict_with, kind, own, runs=runs))
sizes_of("predict", predict_at, *NEW, DRAWS, *MODELS[:4])
sizes_of(
    "propose_runs",
    propose,
    ("n_runs", 20, 2),
    ("runs", 3000, 1),
    ("outputs", 100, 1),
    MODELS[1],
    *MODELS[3:5],
    ON_SITE,
)


def history_match(n_points=500, sites=5, replicates=1, runs=60, **sizes):
    field = measured(sites, replicates=replicates, noise_sd=NOISE_SD, **sizes)
    fitted = emulator(runs=runs, **sizes)
    return partial(pc.history_match, fitted, field, n_points=n_points, random_seed=0, **QUIET)


def closure_test(n_tests=1, sites=5, runs=60, **sizes):
    given = ensemble(runs=runs, **sizes), measured(sites, noise_sd=NOISE_SD, **sizes)
    return partial(pc.closure_test, *given, n_tests=n_tests, draws=100, **PLAIN, **QUIET)


def sequential_design(sites=5, outputs=1):
    given = simulator(outputs), measured(sites, outputs, noise_sd=NOISE_SD)
    return partial(pc.sequential_design, *given, max_runs=24, random_seed=0, **QUIET)


sizes_of(
    "history_match",
    history_match,
    ("n_points", 2000, 1),
    ("sites", 60, 1, {"n_points": 100}),
    ("outputs", 100, 1),
    ("replicates", 100, 1),
)
row("history_match", "draws", 5000, 1, lambda n: partial(history_match()().sample, n))
sizes_of("closure_test", closure_test, ("n_tests", 1, 1), ("outputs", 100, 1))
sizes_of("sequential_design", sequential_design, ("sites", 60, 3))

# Plots

sizes_of("plot_runs", lambda **s: drawn(pc.plot_runs, ensemble(**s)), RUNS[0], OUTPUTS)
sizes_of(
    "plot_runs",
    lambda **s: drawn(pc.plot_runs, ensemble(outputs=10), measured(outputs=10, **s)),
    ("sites", 200, 1),
)
sizes_of("plot_basis", lambda **s: drawn(pc.plot_basis, emulator(**s)), OUTPUTS)
sizes_of(
    "plot_main_effects",
    lambda **s: drawn(pc.plot_main_effects, emulator(**s), **QUIET),
    OUTPUTS,
    PARAMETERS,
)
sizes_of(
    "plot_validation",
    lambda **s: drawn(pc.plot_validation, pc.cross_validate(emulator(**s), **QUIET)),
    ("runs", 3000, 1),
    OUTPUTS,
)
sizes_of(
    "plot_prediction",
    lambda **s: drawn(pc.plot_prediction, after(pc.predict, 40, QUIET, **s)(), measured(**s)),
    *MODELS[2:4],
    ("sites", 5, 1, {"outputs": 10}),
)
sizes_of(
    "plot_pairs",
    lambda **s: drawn(after(pc.plot_pairs, **s)),
    DRAWS,
    ("parameters", 2, 2),
    ("runs", 3000, 1),
)
