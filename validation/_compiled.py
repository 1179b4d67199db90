"""Compile a model once, and sample it again with other measurements."""

import inspect
from contextlib import ExitStack
from unittest import mock

import numpy as np
import nutpie
import pymc as pm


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
            # Small arrays would otherwise be compiled in as constants.
            patches.enter_context(mock.patch("pmcalib.backend.compiled.op._LARGEST_CONSTANT", 100))
            if self._reads_y:  # the exact Student-t density also takes the raw measurements
                measured, density = pm.Data("measured", observed), tails.log_density

                def swapped(vectors, _, buffer):
                    return density(vectors, measured, buffer)

                patches.enter_context(mock.patch.object(tails, "log_density", swapped))
            pm.Potential("extra", pm.Data("extra_power", 0.0) * pm.logp(y, observed))
            # Unwrapped, since a learned map would suit the first data set alone.
            self._compiled = inspect.unwrap(nutpie.compile_pymc_model)(model, **options)
        packed, self._names = self._likelihood.pack(observed), []
        for variable in self._compiled.shared_var_keys:
            if np.array_equal(variable.get_value(), packed):
                variable.name = f"packed{len(self._names)}"
                self._names.append(variable.name)
        assert len(self._names) == 2, "one for the likelihood, and one for its extra power"

    def sample(self, y, *, power=1.0, **options):
        """One chain of `nutpie.sample`."""
        data = dict.fromkeys(self._names, self._likelihood.pack(np.ravel(y)))
        data |= {"measured": np.ravel(y)} if self._reads_y else {}
        compiled = self._compiled.with_data(extra_power=power - 1.0, **data)
        return nutpie.sample(compiled, chains=1, save_warmup=False, progress_bar=False, **options)
