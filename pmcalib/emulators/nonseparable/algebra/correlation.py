"""A correlation over inputs, space and time, with its hyperparameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pmcalib.backend.runtime.records import saved_as
from pmcalib.emulators.nonseparable.algebra.gneiting import THREE_WAY, TWO_WAY, correlate

FAMILIES = ("input_time", "input_space", "three_way", "matern", "squared_exponential")
#: From the Matérn smoothness to its `settings`.
SMOOTHNESS = {0.5: (1, 0, 0), 1.5: (3, 1, 0), 2.5: (5, 1, 1 / 3), np.inf: (0, 0, 0)}
_NO_WEIGHTS = np.empty((0, 0))


@saved_as(family="family", smoothness="smoothness", groups="groups", values="values", fixed="fixed")
@dataclass(frozen=True, eq=False)
class Correlation:
    """A stationary correlation between points `(n, coordinates)` of the unit cube.

    Attributes
    ----------
    family : str
    smoothness : float
    groups : (coordinates,) int
        See `emulators.nonseparable.algebra.gneiting`.
    values : dict
        Vectors: the lengthscales, the family's own parameters in the kernel's order, and the
        nugget. Gradients are laid out like `vector`, which joins them.
    fixed : tuple of str
        The names in `values` that are not estimated.
    """

    family: str
    smoothness: float
    groups: np.ndarray
    values: Mapping[str, np.ndarray]
    fixed: tuple[str, ...] = ()

    @classmethod
    def start(cls, family: str, smoothness: float, groups: np.ndarray) -> "Correlation":
        """With the values from which a search begins."""
        values = {"lengthscale": np.sqrt(np.bincount(groups)[groups]) / 2}
        if family == "three_way":
            values |= {"interaction": np.full(4, 0.5), "exponent": np.full(4, 0.9)}
            values |= {"scale": np.ones(4), "power": np.full(3, 0.9)}
        elif groups.any():
            values |= {"interaction": np.full(1, 0.5), "exponent": np.full(1, 0.9)}
        return cls(family, smoothness, groups, values | {"nugget": np.full(1, 1e-4)})

    @property
    def nugget(self) -> float:
        return float(self.values["nugget"][0])

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate(list(self.values.values()))

    @property
    def names(self) -> np.ndarray:
        """The name of each entry of `vector`."""
        return np.array([name for name, value in self.values.items() for _ in value])

    def at(self, vector: np.ndarray) -> "Correlation":
        """With the values of another `vector`."""
        ends = np.cumsum([len(value) for value in self.values.values()])
        return replace(
            self, values=dict(zip(self.values, np.split(vector, ends[:-1]), strict=True))
        )

    def fix(self, values: Mapping[str, np.ndarray]) -> "Correlation":
        """With some of the values set and fixed."""
        merged = {name: values.get(name, value) for name, value in self.values.items()}
        return replace(
            self, values=merged, fixed=tuple(n for n in merged if n in (*values, *self.fixed))
        )

    def separated(self) -> "Correlation":
        """With no interaction, and without searching for what only an interaction would use."""
        if "interaction" not in self.values:
            return self
        values = {"interaction": np.zeros_like(self.values["interaction"])}
        if self.family == "three_way":
            values |= {name: self.values[name] for name in ("exponent", "scale")}
        return self.fix(values)

    def factors(self) -> np.ndarray:
        """A label for each coordinate, such that the correlation is a product over the labels."""
        labels = self.groups
        if "interaction" in self.values and (
            "interaction" not in self.fixed or self.values["interaction"].any()
        ):
            labels = np.zeros_like(labels)
        # A Gaussian factor is itself a product over its coordinates, which are those of group 0.
        if self.smoothness == np.inf and (labels.any() or not self.groups.any()):
            return np.where(labels == 0, 3 + np.arange(len(labels)), labels)
        return labels

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The matrix `(len(a), len(b))`, with no nugget."""
        return self._run(a, b, _NO_WEIGHTS, lower=False)[0]

    def lower(self, points: np.ndarray, extra: float) -> np.ndarray:
        """The lower triangle for `points`, with `extra` added to the diagonal."""
        matrix = self._run(points, points, _NO_WEIGHTS, lower=True)[0]
        matrix.flat[:: len(points) + 1] = 1 + extra
        return matrix

    def gradient(
        self, weights: np.ndarray, a: np.ndarray, b: np.ndarray | None = None
    ) -> np.ndarray:
        """The gradient of ``sum(weights * between(a, b))``; without `b`, of the lower triangle."""
        _, by_log, by_shape, _ = self._run(a, a if b is None else b, weights, lower=b is None)
        count = len(self.vector) - len(by_log) - 1
        return np.concatenate([by_log / self.values["lengthscale"], by_shape[:count], [0.0]])

    def shift_gradient(self, weights: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The gradient of ``sum(weights * between(a, b))`` by one shift of all of `a`."""
        return self._run(a, b, weights, lower=False)[3] / self.values["lengthscale"]

    def reach(self) -> np.ndarray:
        """How far along each coordinate the correlation stays high, whatever its family."""
        lags = np.geomspace(1e-5, 1e3, 81)
        origin = np.zeros((1, len(self.groups)))
        steps = (lags[:, None, None] * np.eye(len(self.groups))).reshape(-1, len(self.groups))
        high = self.between(origin, steps).reshape(len(lags), -1) > 0.8
        return lags[np.minimum(high.sum(axis=0), len(lags) - 1)]

    @cached_property
    def _arguments(self) -> tuple[np.ndarray, ...]:
        """The `settings`, `shape` and `groups` of `correlate`."""
        half = np.bincount(self.groups, minlength=2) / 2
        if self.family == "three_way":
            settings = [THREE_WAY, half[0], half[1]]
        else:
            # Any decay of at least half the dimension is valid. Equation 16 has 1 for one input.
            tail = max(half[0], 1.0) if self.smoothness == np.inf else half[0]
            settings = [TWO_WAY, tail, *SMOOTHNESS[self.smoothness]]
        shape = self.vector[len(self.groups) : -1] if self.groups.any() else np.array([0.0, 1.0])
        return np.array(settings, dtype=float), shape, self.groups.astype(np.int64)

    def _run(
        self, a: np.ndarray, b: np.ndarray, weights: np.ndarray, *, lower: bool
    ) -> tuple[np.ndarray, ...]:
        scale = self.values["lengthscale"]
        arrays = map(np.ascontiguousarray, (a / scale, (b / scale).T, weights))
        return correlate(*self._arguments, *arrays, int(lower))
