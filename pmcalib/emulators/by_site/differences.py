"""A function of each site's own theta as an Op, whose gradient takes a call a parameter."""

from collections.abc import Callable, Sequence

import numpy as np

from pmcalib.backend.runtime.types import Tensor
from pmcalib.emulators.direct.op import Reported
from pmcalib.likelihood.differences import Differences

#: From `(sites, parameters)` to a vector.
type BySite = Callable[[np.ndarray], np.ndarray]


class SiteBox(Reported):
    """`(sites, parameters)` to `function` of that, whose entry `i` depends on the row `site[i]`.

    `jacobian` gives `(entries, parameters)`. Without it, all the sites take a step at once.
    """

    def __init__(
        self,
        function: BySite,
        site: np.ndarray,
        n_sites: int,
        differences: Differences,
        jacobian: BySite | None = None,
    ) -> None:
        def slope(thetas: np.ndarray, value: np.ndarray, i: int, step: np.ndarray) -> np.ndarray:
            moved = thetas.copy()
            moved[:, i] += step
            return (function(moved) - value) / (moved[:, i] - thetas[:, i])[site]

        def pull(thetas: np.ndarray, value: np.ndarray, cotangent: np.ndarray) -> list[np.ndarray]:
            gradient = np.zeros(thetas.shape)
            if not np.isfinite(value).all():
                return [gradient]
            given = jacobian and jacobian(thetas)
            steps = differences.forward_steps(thetas)
            for i in np.flatnonzero(differences.high > differences.low).tolist():
                own = slope(thetas, value, i, steps[:, i]) if given is None else given[:, i]
                gradient[:, i] = np.bincount(site, cotangent * own, n_sites)
            return [gradient]

        super().__init__(lambda thetas: [function(thetas)], [site.shape])
        self._pull = Reported(pull, [(n_sites, len(differences.low))])

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [self._pull(inputs[0], outputs[0], cotangents[0])]
