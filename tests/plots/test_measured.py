"""Matching measurements to the sites of a plot."""

import numpy as np

from pmcalib.plots.measured import PlottedField


def test_each_of_many_measurements_finds_the_first_site_that_agrees():
    rng, count = np.random.default_rng(0), 30_000
    columns = [1e4 + np.arange(count) // 2, np.tile(["Steel", "brass"], count // 2)]
    true = rng.integers(count, size=count)
    x = [columns[0][true] + rng.uniform(-1e-3, 1e-3, count), np.char.upper(columns[1][true])]
    x[0][0], x[1][1] = x[0][0] + 0.5, "tin"
    measured = PlottedField(np.zeros(count), None, x, None)
    assert measured.sites_among(columns).tolist() == [-1, -1, *true[2:]]
    assert measured.sites_among(columns, skip=[0]).tolist() == [true[0] % 2, -1, *true[2:] % 2]
    assert not measured.sites_among(columns, skip=[0, 1]).any()
