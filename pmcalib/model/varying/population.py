"""The distribution of a parameter's units, and the space in which a sampler moves them.

The density is the plain, centred one. The transform measures each unit from its mean given all the
other variables and the data, in its sd given those. So it is non-centred where the data are weak,
centred where they are strong, and whatever lies between for each unit by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from scipy import stats

from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.types import Tensor, Value

_ROOT2 = 2**0.5


@dataclass(frozen=True)
class Scale:
    """A parameter's bounds, and whether its units are normal in their logarithm."""

    low: float
    high: float
    logged: bool

    def to(self, natural: Value) -> Value:
        if not self.logged:
            return natural
        return pt.log(natural) if is_symbolic(natural) else np.log(natural)

    def back(self, scaled: Value) -> Value:
        """The inverse of `to`. Rounding must not carry a value past its bound."""
        xp = pt if is_symbolic(scaled) else np
        limits = np.array([self.low, self.high])
        return xp.clip(xp.exp(scaled) if self.logged else scaled, *limits)

    @property
    def ends(self) -> np.ndarray:
        """The bounds, on the scale."""
        return self.to(np.array([self.low, self.high]))

    @property
    def width(self) -> float:
        return float(np.ptp(self.ends))

    def draw(self, mean: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A new unit for each population."""
        centre = self.to(mean)
        a, b = ((end - centre) / spread for end in self.ends)
        return self.back(stats.truncnorm.rvs(a, b, centre, spread, np.shape(a), random_state=rng))


class Frame(NamedTuple):
    """Where the units lie given the rest, on their scale: about ``centre + axes @ (steps * z)``.

    `edges` is each unit's own sd, over which it is bent away from a bound.
    """

    centre: Tensor
    steps: Tensor
    edges: Tensor


class UnitsRV(SymbolicRandomVariable):
    """Truncated normal units, given their mean on the scale, their spread, and then a `Frame`."""

    name = "Units"
    extended_signature = "[rng],(),(),(n),(n),(n)->[rng],(n)"
    _print_name = ("Units", "\\operatorname{Units}")
    #: The inputs that the distribution depends on. The others serve only its transform.
    n_defining = 3
    scale: Scale
    #: Those of the `Frame`, or None for the identity.
    axes: np.ndarray | None


def population(
    scale: Scale, count: int, mean: Value, spread: Value, frame: Frame, axes: np.ndarray | None
) -> Tensor:
    """The unregistered variable. `mean` is in natural units."""
    given = [pt.as_tensor(v).astype("float64") for v in (scale.to(mean), spread)]
    given += [pt.specify_shape(v, (count,)) for v in frame]
    rng = pytensor.shared(np.random.default_rng())
    inner_rng = rng.type()
    inner = [v.type() for v in given]
    next_rng, share = pt.random.uniform(size=count, rng=inner_rng, return_next_rng=True)
    near, far, sign = _tails(scale, *inner[:2])
    z = _ROOT2 * pt.erfcinv(far + share * (near - far))
    op = UnitsRV(
        inputs=[inner_rng, *inner], outputs=[next_rng, scale.back(inner[0] + sign * inner[1] * z)]
    )
    op.scale = scale
    op.axes = axes
    return op(rng, *given)


def plain_population(scale: Scale, count: int, mean: Value, spread: Value) -> Tensor:
    """The same distribution as PyMC has it, with PyMC's own transform."""
    low = np.float64(scale.low)
    high = np.float64(scale.high)
    if scale.logged:
        units = pm.LogNormal.dist(scale.to(mean), spread)
        return pm.Truncated.dist(units, lower=low, upper=high, shape=count)
    return pm.TruncatedNormal.dist(mean, spread, lower=low, upper=high, shape=count)


def _tails(scale: Scale, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Twice the mass beyond each bound, towards the middle of the range, and that direction."""
    middle = scale.ends.mean()
    half = np.float64(scale.width / 2)
    off = abs(mean - middle)
    unit = _ROOT2 * spread
    sign = pt.where(mean < middle, 1.0, -1.0)
    return pt.erfc((off - half) / unit), pt.erfc((off + half) / unit), sign


@_logprob.register(UnitsRV)
def _log_density(
    op: UnitsRV, values: Sequence[Tensor], rng: object, *inputs: Tensor, **kwargs: object
) -> Tensor:
    [value] = values
    mean, spread, *_ = inputs
    scale = op.scale
    near, far = _tails(scale, mean, spread)[:2]
    mass = pt.maximum((near - far) / 2, 1e-300)
    scaled = scale.to(value)
    each = -(((scaled - mean) / spread) ** 2) / 2 - pt.log(spread * mass * np.sqrt(2 * np.pi))
    inside = (value >= np.float64(scale.low)) & (value <= np.float64(scale.high)) & (spread > 0)
    return pt.where(inside, each - scaled if scale.logged else each, -np.inf).sum(axis=-1)


class UnitTransform(Transform):
    """From standard normal values through the `Frame`, and then smoothly into the bounds."""

    name = "conditioned"
    ndim_supp = 1

    def __init__(self, scale: Scale, axes: np.ndarray | None) -> None:
        self.scale = scale
        self.axes = axes

    def _free(self, value: Tensor, frame: Frame) -> tuple[Tensor, Tensor, Tensor]:
        """The units before they are bent, and how many edges they lie below and above the range."""
        moves = frame.steps * value
        free = frame.centre + (moves if self.axes is None else moves @ self.axes.T)
        low, high = self.scale.ends
        return free, (low - free) / frame.edges, (free - high) / frame.edges

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        frame = Frame(*inputs[-3:])
        free, below, above = self._free(value, frame)
        return self.scale.back(free + frame.edges * (pt.softplus(below) - pt.softplus(above)))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        frame = Frame(*inputs[-3:])
        scaled = self.scale.to(value)
        low, high = self.scale.ends
        below, above = (
            pt.log1mexp(pt.minimum(gap / frame.edges, -1e-12))
            for gap in (low - scaled, scaled - high)
        )
        moves = scaled + frame.edges * (below - above) - frame.centre
        return (moves if self.axes is None else moves @ self.axes) / frame.steps

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        frame = Frame(*inputs[-3:])
        _, below, above = self._free(value, frame)
        each = pt.log(-pt.expm1(-np.float64(self.scale.width) / frame.edges) * frame.steps)
        each -= pt.softplus(below) + pt.softplus(above)
        if self.scale.logged:
            each += pt.log(self.backward(value, *inputs))
        return each.sum(axis=-1)


@_default_transform.register(UnitsRV)
def _transform(op: UnitsRV, rv: Tensor) -> UnitTransform:
    return UnitTransform(op.scale, op.axes)


@_support_point.register(UnitsRV)
def _centre(op: UnitsRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    return UnitTransform(op.scale, op.axes).backward(pt.zeros_like(inputs[-1]), *inputs)
