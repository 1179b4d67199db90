"""An exponential and a logarithm for compiled loops. Unlike libm's, they vectorise.

Both split off a power of two, and sum a short series for the rest:

    exp(x) = 2^n exp(r),                         with r = x - n log(2) and |r| <= log(2) / 2
    log(2^n m) = n log(2) + 2 atanh(s),          with s = (m - 1) / (m + 1) and |s| < 0.172

`benchmarks/mechanisms.py elementary` measures the gain.
"""

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pmcalib.backend.compiled.function import Lowering, exact_helper

# Taylor coefficients of exp, highest power first. The next term would be under 1e-17.
_SERIES = tuple(1 / np.cumprod(np.arange(1.0, 14))[::-1])
# The log of zero: finite, so that a zero weight still cancels it.
_LOG_ZERO = -1e30
# The bits of sqrt(1/2) as a float.
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@intrinsic
def _power_of_two(typing_context: Context, exponent: types.Type) -> Lowering:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        word = ir.IntType(64)
        biased = builder.add(
            builder.sext(builder.fptosi(values[0], ir.IntType(32)), word), word(1023)
        )
        return builder.bitcast(builder.shl(biased, word(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@exact_helper
def decay(value: float) -> float:
    """``exp(-value)`` for `value >= 0` to about 1 ulp.

    It is 0 beyond 230 (1e-100), which keeps slow subnormal numbers out of later products.
    """
    x = -value if value < 230.0 else -230.0
    n = np.floor(x * 1.4426950408889634 + 0.5)
    # log(2) comes in two parts, of which the first times n is exact.
    r = (x - n * 0.6931471803691238) - n * 1.9082149292705877e-10
    # The small terms go in pairs (Estrin's scheme), so that few products wait for one another.
    c = _SERIES
    square = r * r
    fourth = square * square
    high = (c[0] * r + c[1]) * square + (c[2] * r + c[3])
    middle = (c[4] * r + c[5]) * square + (c[6] * r + c[7])
    low = (c[8] * r + c[9]) * square + (c[10] * r + c[11])
    p = (((high * fourth + middle) * fourth + low) * square + r) + 1.0
    return p * _power_of_two(n) if value < 230.0 else (0.0 if value == value else value)


@intrinsic
def _split(typing_context: Context, value: types.Type) -> Lowering:
    """A mantissa in [sqrt(1/2), sqrt(2)) and its power of two."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        word = ir.IntType(64)
        real = ir.DoubleType()
        bits = builder.bitcast(values[0], word)
        power = builder.ashr(builder.sub(bits, word(_ROOT_HALF_BITS)), word(52))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(power, word(52))), real)
        pair = mantissa, builder.sitofp(builder.trunc(power, ir.IntType(32)), real)
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(types.float64, 2)(types.float64), generate  # type: ignore[attr-defined]


@exact_helper
def log(value: float) -> float:
    """The natural logarithm of `value >= 0`, or -1e30 below 1e-300."""
    mantissa, power = _split(value)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    p = ((((z * (1 / 21) + 1 / 19) * z + 1 / 17) * z + 1 / 15) * z + 1 / 13) * z + 1 / 11
    p = ((((p * z + 1 / 9) * z + 1 / 7) * z + 1 / 5) * z + 1 / 3) * z + 1
    return power * 0.6931471805599453 + 2 * s * p if value > 1e-300 else _LOG_ZERO
