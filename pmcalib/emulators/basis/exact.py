"""The exact Gaussian-process emulator."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.parallel import count_cores
from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.data.points import Points
from pmcalib.emulators.basis.decomposition import stack_weights
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.source import PosteriorRegion
from pmcalib.gp.conditioning import Conditioned
from pmcalib.gp.subsets import spread_out
from pmcalib.likelihood.layout import Layout


@saved_as(
    domain="domain",
    basis="basis",
    points="points",
    weights="weights",
    processes="processes",
    maps=Key("maps", since=2),
    noise=Key("noise", since=3),
)
@dataclass(frozen=True, eq=False, repr=False)
class ExactSurrogate(BasisSurrogate):
    """The core of `GPEmulator`."""

    kind = "GPEmulator"

    def predict_weights(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predictions = self.each_component(lambda j: self.condition(j).predict(queries))
        return stack_weights(predictions, len(queries))

    def _near(self, j: int, points: Points, region: PosteriorRegion) -> Conditioned:
        return self.condition(j)

    def latent_layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        require_room(len(self.points), self.n_basis)
        if region is not None:
            return self._focused_layout(points, region)
        rows = spread_out(self.points, len(self.points), np.random.default_rng(0))
        return self._smooth_layout(points, region, partial(self.condition, rows=rows))


def require_room(runs: int, n_stored: int) -> None:
    """Refuse exact GPs whose `n_stored` factors cannot be held."""
    n_bytes = 8.0 * runs**2 * (2.5 * n_stored + 2 * min(count_cores(), n_stored))
    require_memory(
        n_bytes, f"An exact GP on {runs} runs", "Use `LocalGPEmulator` or `flagp_model`."
    )
