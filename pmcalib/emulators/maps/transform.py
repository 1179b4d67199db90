"""Monotone transforms of the outputs. An output is `h(z)` for the value `z` that the GPs see."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmcalib.backend.runtime.records import saved_as

NAMES = ("plain", "log", "sqrt", "asinh", "logit")
PLAIN, LOG, SQRT, ASINH, LOGIT = range(5)
#: Beyond this `z`, an exponential would overflow once it was squared.
LARGEST = 300.0
_FORWARD: dict[int, np.ufunc] = {
    LOG: np.log,
    SQRT: np.sqrt,
    ASINH: np.arcsinh,
    LOGIT: special.logit,
}
_BACKWARD: dict[int, tuple[Callable[[np.ndarray], np.ndarray], ...]] = {
    LOG: (np.exp, np.exp),
    SQRT: (np.square, lambda z: 2 * z),
    ASINH: (np.sinh, np.cosh),
    LOGIT: (special.expit, lambda z: special.expit(z) * special.expit(-z)),
}


@saved_as(codes="codes", origins="origins", units="units")
@dataclass(frozen=True, eq=False)
class Transform:
    """``h(z) = origin + unit * f(z)``, where an output's code picks exp, square, sinh or expit."""

    codes: np.ndarray
    origins: np.ndarray
    units: np.ndarray

    @classmethod
    def plain(cls, outputs: int) -> "Transform":
        return cls(np.full(outputs, PLAIN), np.zeros(outputs), np.ones(outputs))

    @classmethod
    def concatenate(cls, parts: Sequence["Transform"]) -> "Transform":
        return cls(
            np.concatenate([part.codes for part in parts]),
            np.concatenate([part.origins for part in parts]),
            np.concatenate([part.units for part in parts]),
        )

    def take(self, outputs: np.ndarray) -> "Transform":
        return Transform(self.codes[outputs], self.origins[outputs], self.units[outputs])

    def where(self, mask: np.ndarray, other: "Transform") -> "Transform":
        """This one on the outputs in `mask`, and `other` on the rest."""
        return Transform(
            np.where(mask, self.codes, other.codes),
            np.where(mask, self.origins, other.origins),
            np.where(mask, self.units, other.units),
        )

    def forward(self, y: np.ndarray) -> np.ndarray:
        """From outputs `(rows, outputs)` to `z`."""
        z = (y - self.origins) / self.units
        for code, function in _FORWARD.items():
            function(z, out=z, where=self.codes == code)
        return z

    def backward(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`h(z)` and its slope."""
        y = z.copy()
        slope = np.ones(z.shape)
        for code in set(self.codes.tolist()) - {PLAIN}:
            function, derivative = _BACKWARD[code]
            columns = self.codes == code
            clipped = np.clip(z[:, columns], -LARGEST, LARGEST)
            y[:, columns] = function(clipped)
            slope[:, columns] = derivative(clipped)
        return self.origins + self.units * y, self.units * slope

    def __str__(self) -> str:
        return " or ".join(NAMES[code] for code in np.unique(self.codes))


def candidates(low: np.ndarray, high: np.ndarray, *, anywhere: bool = False) -> list[Transform]:
    """The transforms that suit outputs of these ranges. Each is plain wherever it does not apply.

    With `anywhere`, one applies wherever it is defined, however little it would change. The
    logarithm comes first, since an exact power law or decay ends the search.
    """
    top = np.maximum(-low, high)
    sign = np.where(high <= 0, -1.0, 1.0)
    least = np.where(sign > 0, low, -high)
    plain = Transform.plain(len(low))
    zero = np.zeros(len(low))

    def family(code: int, applies: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> Transform:
        return Transform(np.full(len(low), code), origin, unit).where(applies & (low < high), plain)

    positive = least > 1e-120 * top
    # Shares and percentages. A margin takes in those that reach their bounds.
    ceiling = np.where(high > 1 + 1e-9, 100.0, 1.0)
    bounded = (
        (low > -1e-9 * top) & (high < (1 + 1e-9) * ceiling) & ((high > 0.95 * ceiling) | anywhere)
    )
    margin = np.where(positive & (high < (1 - 1e-9) * ceiling), 0, 1e-4 * ceiling)
    # The square root starts a little below the runs, or its slope and so the sd would reach zero.
    options = [
        family(LOG, positive, zero, sign * top),
        family(ASINH, (~positive | anywhere) & (least > -1e-9 * top), zero, 1e-7 * top),
        family(SQRT, least >= 0, sign * np.minimum(least - 0.01 * top, 0), sign * top),
        *(
            family(ASINH, (least < share * top) | anywhere, zero, share * top)
            for share in (1e-1, 1e-3)
        ),
        family(LOGIT, bounded, -margin, ceiling + 2 * margin),
    ]
    return [option for option in options if option.codes.any()]


def limits(low: np.ndarray, high: np.ndarray, transform: Transform | None) -> np.ndarray:
    """`(outputs, 2)`: an output that keeps its sign in all the runs keeps it in predictions."""
    tiny = 1e-150 * np.maximum(-low, high)
    least = np.where(low > 0, tiny, np.where((low == 0) & (high > 0), 0, -np.inf))
    most = np.where(high < 0, -tiny, np.where((high == 0) & (low < 0), 0, np.inf))
    if transform is not None:
        ceiling = np.round(transform.units + 2 * transform.origins)
        most = np.where(transform.codes == LOGIT, np.maximum(ceiling, high), most)
    return np.column_stack([least, most])
