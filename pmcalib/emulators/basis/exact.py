"""The exact Gaussian-process emulator."""

from dataclasses import dataclass

import numpy as np

from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.parallel import count_cores
from pmcalib.backend.runtime.records import Key, saved_as
from pmcalib.data.points import Points
from pmcalib.emulators.basis.decomposition import stack_weights
from pmcalib.emulators.basis.surrogate import BasisSurrogate
from pmcalib.emulators.source import PosteriorRegion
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

    def _search_rows(self) -> np.ndarray:
        return spread_out(self.points, len(self.points), np.random.default_rng(0))

    def latent_layout(self, points: Points, region: PosteriorRegion | None) -> Layout:
        require_room(len(self.points), self.n_basis)
        return super().latent_layout(points, region)


def require_room(
    runs: int, n_stored: int, instead: str = "Use `LocalGPEmulator` or `flagp_model`."
) -> None:
    """Refuse exact GPs whose `n_stored` factors cannot be held."""
    n_bytes = 8.0 * runs**2 * (2.5 * n_stored + 2 * min(count_cores(), n_stored))
    require_memory(n_bytes, f"An exact GP on {runs} runs", instead)
