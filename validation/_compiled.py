"""Compile a model once, and sample it again with other measurements."""

import inspect
from contextlib import ExitStack
from unittest import mock

import numpy as np
import nutpie
import pymc as pm
import pytensor


class Refitter:
    """A compiled model whose measurements can be replaced, and their likelihood raised to a power.

    The sampler's start and scaling stay those of the first data set, and warm-up adapts them.
    """

    def __init__(self, model, **options):
        y = model["y"]
        self._likelihood, observed = y.owner.op.likelihood, y.owner.op.calibration.y
        tails = y.owner.op.calibration.tails
        self._reads_y = tails is not None and not tails.sampled
        with model, ExitStack() as patches:
            # As a shared variable of our own, the measurements are not taken for a constant.
            packed = pytensor.shared(self._likelihood.pack(observed), name="packed")
            patches.enter_context(mock.patch.object(self._likelihood, "pack", lambda y: packed))
            if self._reads_y:  # the exact Student-t density also takes the raw measurements
                measured, density = pm.Data("measured", observed), tails.log_density

                def swapped(vectors, _, buffer):
                    return density(vectors, measured, buffer)

                patches.enter_context(mock.patch.object(tails, "log_density", swapped))
            pm.Potential("extra", pm.Data("extra_power", 0.0) * pm.logp(y, observed))
            # Unwrapped, since a learned map would suit the first data set alone.
            self._compiled = inspect.unwrap(nutpie.compile_pymc_model)(model, **options)

    def sample(self, y, *, power=1.0, **options):
        """One chain of `nutpie.sample`."""
        data = {"packed": self._likelihood.pack(np.ravel(y))}
        data |= {"measured": np.ravel(y)} if self._reads_y else {}
        compiled = self._compiled.with_data(extra_power=power - 1.0, **data)
        return nutpie.sample(compiled, chains=1, save_warmup=False, progress_bar=False, **options)
