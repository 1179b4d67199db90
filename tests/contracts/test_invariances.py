"""A posterior must not depend on units, on order, or on how replicates are written down."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pmcalib as pc
from tests.support import log_likelihood

TIMES, MEASURED_AT = np.linspace(0.5, 2, 5), np.array([0.6, 1.25, 1.9])
BOUNDS = {"rate": (0.5, 2.0), "size": (0.8, 1.4)}
THETAS = np.array([[1.2, 1.1], [1.1, 1.0], [1.35, 1.15]])
NOISE_SD = 0.05


def decay(load, drag, rate, size, times=TIMES):
    load, drag, rate, size = (np.reshape(v, (-1, 1)) for v in (load, drag, rate, size))
    return size * np.exp(-rate * load * times) + 0.2 * drag * times


SITES = pd.DataFrame({"load": [0.3, 0.5, 0.7, 0.9], "drag": [0.6, 0.2, 0.9, 0.4]})
DESIGN = pd.concat([SITES] * 8, ignore_index=True)
DESIGN[list(BOUNDS)] = [0.5, 0.8] + [1.5, 0.6] * (np.outer(range(1, 33), np.sqrt([2, 3])) % 1)
OUTPUTS = decay(**DESIGN)
FIELD_X = SITES.iloc[[0, 0, 1, 2, 2, 2, 3]].reset_index(drop=True)
FIELD_Y = np.random.default_rng(0).normal(
    decay(**FIELD_X, rate=1.2, size=1.1, times=MEASURED_AT), NOISE_SD
)

EMULATORS = {
    "GPEmulator": {"n_basis": 2},
    "LocalGPEmulator": {"n_basis": 2, "n_global": 32},
    "PPGaSPEmulator": {},
    "OnSiteEmulator": {"n_basis": 2},
    "NonseparableEmulator": {"separable": True},
}
DISCREPANCIES = {
    "none": lambda: None,
    "GaSP": pc.GaSP,
    "SGaSP": pc.SGaSP,
    "BasisDiscrepancy": lambda: pc.BasisDiscrepancy("linear"),
}


@dataclass(frozen=True)
class Unit:
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, value):
        return self.scale * np.asarray(value) + self.offset

    def undo(self, value):
        return (np.asarray(value) - self.offset) / self.scale


@dataclass(frozen=True)
class Writing:
    """One way to write the problem down. Each order is a seed, or None for the order above."""

    load: Unit = Unit()
    rate: Unit = Unit()
    time: Unit = Unit()
    output: Unit = Unit()
    rows: int | None = None
    columns: int | None = None

    def convert(self, frame):
        units = {"load": self.load, "rate": self.rate}
        return frame.assign(**{name: units[name](frame[name]) for name in units if name in frame})

    @property
    def bounds(self):
        bounds = self.convert(pd.DataFrame(BOUNDS))
        return {name: tuple(bounds[name]) for name in shuffle_columns(bounds, self.columns)}

    def field(self):
        rows, columns = order(len(FIELD_X), self.rows), order(len(MEASURED_AT), self.columns)
        return pc.FieldData(
            x=self.convert(FIELD_X).iloc[rows, order(2, self.columns)],
            y=self.output(FIELD_Y)[rows][:, columns],
            index=self.time(MEASURED_AT)[columns],
        )

    def source(self, name):
        columns = order(len(TIMES), self.columns)
        common = {"bounds": self.bounds, "index": self.time(TIMES)[columns]}
        if name == "Simulator":

            def simulate(x, theta):
                t = dict(zip(common["bounds"], theta, strict=True))
                y = decay(self.load.undo(x[:, 0]), x[:, 1], self.rate.undo(t["rate"]), t["size"])
                return self.output(y)[:, columns]

            return pc.Simulator(simulate, controls=list(SITES), **common)
        rows = order(len(DESIGN), self.rows)
        design = self.convert(DESIGN).iloc[rows]
        x, t = (shuffle_columns(design[list(names)], self.columns) for names in (SITES, BOUNDS))
        runs = pc.Ensemble(x=x, t=t, y=self.output(OUTPUTS)[rows][:, columns], **common)
        return getattr(pc, name).fit(runs, random_seed=0, progressbar=False, **EMULATORS[name])


def order(count, seed):
    """A permutation, which is the identity only for None."""
    same = np.arange(count)
    if seed is None:
        return same
    shuffled = np.random.default_rng(seed).permutation(count)
    return same[::-1] if (shuffled == same).all() else shuffled


def shuffle_columns(frame, seed):
    return frame.iloc[:, order(frame.shape[1], seed)]


def fixed_priors(writing, discrepancy):
    priors = {"noise_sd": NOISE_SD * writing.output.scale}
    if discrepancy != "none":
        lengthscales = {"load": 0.4 * writing.load.scale, "drag": 0.7}
        priors["discrepancy_sd"] = 0.08 * writing.output.scale
        priors["discrepancy_lengthscale"] = pd.Series(lengthscales)
    if "GaSP" in discrepancy:
        priors["discrepancy_index_lengthscale"] = 1.5 * writing.time.scale
    return priors


def at_thetas(model, writing):
    thetas = writing.convert(pd.DataFrame(THETAS, columns=list(BOUNDS)))
    rows = thetas[list(model.coords["parameter"])].to_numpy()
    return np.array([log_likelihood(model, theta=theta) for theta in rows])


@cache
def densities(writing, source="Simulator", discrepancy="none"):
    """The log likelihood at each of `THETAS`, as a density in the original unit of output."""
    model = pc.calibration_model(
        writing.source(source),
        writing.field(),
        discrepancy=DISCREPANCIES[discrepancy](),
        priors=fixed_priors(writing, discrepancy),
    )
    return at_thetas(model, writing) + FIELD_Y.size * np.log(writing.output.scale)


# No scale is 1 and no offset is 0, so that even the simplest example changes something.
scales = st.sampled_from([1e-9, 1e9, 0.0254, 3600.0, 1e-4, 6894.76])
scalings = st.builds(Unit, scales)
shifts = st.sampled_from([273.15, -40.0, -1.0, 1e4])
units = st.builds(lambda scale, shift: Unit(scale, scale * shift), scales, shifts)
seeds = st.integers(0, 999)


def examples(count):
    # Each example builds a model, so shrinking a failure would take minutes.
    return settings(max_examples=count, phases=[Phase.generate])


@pytest.mark.parametrize("discrepancy", DISCREPANCIES)
@examples(4)
@given(st.builds(Writing, load=units, rate=units, time=units, output=units))
def test_a_simulator_in_other_units(discrepancy, writing):
    found, expected = (densities(w, discrepancy=discrepancy) for w in (writing, Writing()))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("discrepancy", DISCREPANCIES)
@pytest.mark.parametrize("axis", ["rows", "columns"])
@examples(2)
@given(seed=seeds)
def test_a_simulator_in_another_order(axis, discrepancy, seed):
    writing = replace(Writing(), **{axis: seed})
    found, expected = (densities(w, discrepancy=discrepancy) for w in (writing, Writing()))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@cache
def noise_prior(writing):
    """The log density of the default prior of `noise_sd`, in the original unit of output."""
    model = pc.calibration_model(writing.source("Simulator"), writing.field())
    scale = writing.output.scale
    density = pm.logp(model["noise_sd"], scale * np.array([0.01, 0.1, 1.0]))
    return density.eval(mode="FAST_COMPILE") + np.log(scale)


@examples(3)
@given(st.builds(Writing, load=units, rate=units, time=units, output=units, rows=seeds))
def test_the_default_noise_prior_follows_the_units(writing):
    np.testing.assert_allclose(noise_prior(writing), noise_prior(Writing()), rtol=0, atol=1e-6)


# A fit stops within its optimiser's tolerance, so rounding moves it by more than rounding.
# The climb that learns a warp stops sooner, once it gains under 0.1.
FIT_TOLERANCE = 0.05


def assert_same_posterior(found, expected):
    """Rounding may tip a fit's choice between maps that predict about equally well.

    That changes the emulator's variance, and so the density's level, but hardly its shape in theta.
    """
    change = np.subtract(found, expected)
    np.testing.assert_allclose(change, change.mean(), rtol=0, atol=FIT_TOLERANCE)
    assert abs(change.mean()) < 2


@pytest.mark.parametrize("emulator", EMULATORS)
@examples(2)
@given(st.builds(Writing, load=scalings, rate=scalings, time=scalings, output=scalings))
def test_an_emulator_of_rescaled_runs(emulator, writing):
    found, expected = (densities(w, emulator) for w in (writing, Writing()))
    assert_same_posterior(found, expected)


@pytest.mark.parametrize("emulator", EMULATORS)
@pytest.mark.parametrize("axis", ["rows", "columns"])
@examples(2)
@given(seed=seeds)
def test_an_emulator_of_runs_in_another_order(axis, emulator, seed):
    writing = replace(Writing(), **{axis: seed})
    found, expected = (densities(w, emulator) for w in (writing, Writing()))
    assert_same_posterior(found, expected)


@cache
def plain_source(name):
    return Writing().source(name)


@pytest.mark.parametrize(
    ("source", "discrepancy"),
    [("Simulator", "none"), ("Simulator", "GaSP"), ("GPEmulator", "BasisDiscrepancy")],
)
@examples(3)
@given(counts=st.tuples(st.integers(2, 5), *[st.integers(1, 5)] * 3), seed=seeds)
def test_replicates_say_what_their_mean_says(source, discrepancy, counts, seed):
    rng, counts = np.random.default_rng(seed), np.array(counts)
    site = rng.permutation(np.repeat(np.arange(4), counts))
    y = rng.normal(decay(**SITES, rate=1.2, size=1.1, times=MEASURED_AT)[site], NOISE_SD)
    means = pd.DataFrame(y).groupby(site).mean().to_numpy()
    fields = [
        pc.FieldData(x=SITES.iloc[site], y=y, index=MEASURED_AT),
        pc.FieldData(x=SITES, y=means, index=MEASURED_AT, weights=counts),
    ]
    priors = fixed_priors(Writing(), discrepancy)
    options = {"discrepancy": DISCREPANCIES[discrepancy](), "priors": priors}
    each, averaged = (
        at_thetas(pc.calibration_model(plain_source(source), field, **options), Writing())
        for field in fields
    )
    # The density of the scatter about the means, which no parameter enters.
    scatter = -0.5 * (
        np.sum((y - means[site]) ** 2) / NOISE_SD**2
        + (y.size - means.size) * np.log(2 * np.pi * NOISE_SD**2)
        + len(MEASURED_AT) * np.log(counts).sum()
    )
    np.testing.assert_allclose(each, averaged + scatter, rtol=0, atol=1e-6)
