"""What each candidate run would tell about one GP's error, as the field data see it.

At a draw of theta, let `S` be the GP's covariance between the sites and `R R'` the precision with
which the data see it, so that ``V = I + R' S R``. A run `z` lowers `S` by ``u u'``, where
``u = c(sites, z) / sqrt(c(z, z))``. Its gain is ``-log(1 - u' R V^-1 R' u) / 2``, the fall in the
entropy of the data. It does not depend on what the run returns, so a batch is chosen run by run.
"""

import numpy as np

from pmcalib.design.sequential.errors import ErrorGP


class Gain:
    """One GP's gains.

    Parameters
    ----------
    sites : (sites, controls)
        Those that the GP reaches.
    thetas : (draws, sites, parameters)
    x, t : (candidates, controls) and (candidates, parameters)
    """

    def __init__(
        self, gp: ErrorGP, sites: np.ndarray, thetas: np.ndarray, x: np.ndarray, t: np.ndarray
    ) -> None:
        draws = len(thetas)
        n = len(gp.sites)
        targets = gp.place(np.tile(sites, (draws, 1)), np.concatenate(thetas))
        candidates = gp.place(x, t)
        whiten = gp.whitener(targets)
        of_targets = whiten(targets)
        of_candidates = whiten(candidates)
        cross = gp.correlation(targets, candidates) - of_targets @ of_candidates.T
        # The candidates' covariance is their correlation less ``explained' explained``. Only the
        # rows of those that are taken are ever formed.
        self._candidates = candidates
        self._correlation = gp.correlation
        self._explained = of_candidates.T
        self._left = 1 - np.vecdot(of_candidates, of_candidates)
        self._noise = max(gp.nugget + gp.noise.mean(), 1e-13)

        by_draw = targets.reshape(draws, n, -1)
        whitened = of_targets.reshape(draws, n, -1)
        prior = 1.0 if n == 1 else np.array([gp.correlation(a, a) for a in by_draw])
        covariance = prior - whitened @ whitened.mT + gp.nugget * np.eye(n)
        information = gp.information
        if information.ndim == 2:
            variance = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-13)
            information = (information / variance)[..., None] * np.eye(n)
        values, vectors = np.linalg.eigh(information)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        values, vectors = np.linalg.eigh(root.mT @ covariance @ root)
        values = 1 + np.maximum(values, 0)
        #: ``V^-1/2 R' c(sites, z)``, as `(draws, sites, candidates)`.
        self._seen = (root @ vectors / np.sqrt(values)[:, None]).mT @ cross.reshape(draws, n, -1)
        # No run can take `V` below `I`, though rounding may say so.
        self._most = np.minimum(1 - 1 / values[:, -1:], 1 - 1e-12)

    def __call__(self) -> np.ndarray:
        """`(draws, candidates)`."""
        squares = np.einsum("dsc,dsc->dc", self._seen, self._seen)
        return -np.log1p(-np.minimum(squares / self._variances(), self._most)) / 2

    def take(self, candidate: int) -> None:
        """Go on as if this run had been made."""
        sd = np.sqrt(self._variances()[candidate])
        among = self._correlation(self._candidates[[candidate]], self._candidates)[0]
        among -= self._explained[:, candidate] @ self._explained
        shared = among / sd
        lost = self._seen[:, :, candidate] / sd
        # Rounding must not let the run explain more of another than there is.
        reach = np.sqrt(np.maximum(self._left, 0))
        shared = np.clip(shared, -reach, reach)
        self._explained = np.vstack([self._explained, shared])
        self._left -= shared**2
        # `V` has lost ``u u'``, so its inverse root stretches along that direction.
        self._seen -= lost[..., None] * shared
        squares = np.sum(lost**2, axis=1, keepdims=True)
        stretch = ((1 - np.minimum(squares, self._most)) ** -0.5 - 1) / (squares + 1e-300)
        self._seen += (stretch * lost)[..., None] * (lost[:, None] @ self._seen)

    def _variances(self) -> np.ndarray:
        """``c(z, z)`` for each candidate, with the noise of its run."""
        return np.maximum(self._left, 0) + self._noise
