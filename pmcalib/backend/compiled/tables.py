"""Many constant arrays in one buffer.

Each input of a graph adds to its compile time. So an Op takes all its fixed data as one buffer,
which its compiled function reads in place. The buffer is a vector of 8-byte words: a header with
the offset and the shape of each field, and then the fields' values.
"""

from collections import namedtuple
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype
from numpy.typing import ArrayLike

from pmcalib.backend.compiled.function import INTEGERS, Lowering

BUFFER = INTEGERS
_SLOTS = 4  # header words per field: the offset and up to three lengths


class Tables:
    """A set of named arrays and scalars, with their types from `compiled.function`.

    Examples
    --------
    At module level, ``_DATA = Tables(x=MATRIX, count=INT)`` and ``_read = _DATA.reader()``.
    Python calls ``_DATA.pack(x=x, count=3)``, and compiled code calls ``_read(buffer).x``.
    """

    def __init__(self, **fields: types.Type) -> None:
        self.fields = fields

    def pack(self, **values: ArrayLike) -> np.ndarray:
        """Copy the values into a new buffer."""
        if values.keys() != self.fields.keys():
            raise TypeError(f"expected {list(self.fields)}, got {list(values)}")
        header = np.zeros((len(self.fields), _SLOTS), dtype=np.int64)
        arrays = []
        end = header.size
        for row, (name, kind) in zip(header, self.fields.items(), strict=True):
            array = np.asarray(values[name], dtype=as_dtype(getattr(kind, "dtype", kind)))
            if array.ndim != getattr(kind, "ndim", 0):
                raise TypeError(f"{name} has {array.ndim} dimensions, but its type is {kind}")
            row[: 1 + array.ndim] = end, *array.shape
            end += (array.nbytes + 7) // 8
            arrays.append(array)
        buffer = np.zeros(end, dtype=np.int64)
        buffer[: header.size] = header.ravel()
        for name, array in zip(self.fields, arrays, strict=True):
            self.view(buffer, name)[...] = array
        return buffer

    def view(self, buffer: np.ndarray, name: str) -> np.ndarray:
        """One field of a buffer, as an array that shares its memory."""
        kind = self.fields[name]
        position = _SLOTS * list(self.fields).index(name)
        start, *shape = buffer[position : position + 1 + getattr(kind, "ndim", 0)]
        data = buffer[start:].view(as_dtype(getattr(kind, "dtype", kind)))
        return data[: int(np.prod(shape))].reshape(shape)

    def reader(self) -> Callable[[np.ndarray], Any]:
        """Return a jittable function from a buffer to a named tuple of views into it.

        The views do not keep the buffer alive, so a compiled function must not return them.
        """
        kinds = tuple(self.fields.values())
        result = types.NamedTuple(kinds, namedtuple("Fields", self.fields))  # type: ignore[misc, attr-defined]

        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            values: list[ir.Value],
        ) -> ir.Value:
            words = context.make_array(signature.args[0])(context, builder, values[0]).data
            members = []
            for position, kind in enumerate(kinds):
                start, *shape = (
                    builder.load(cgutils.gep(builder, words, _SLOTS * position + slot))
                    for slot in range(1 + getattr(kind, "ndim", 0))
                )
                element = context.get_data_type(getattr(kind, "dtype", kind))
                data = builder.bitcast(builder.gep(words, [start]), element.as_pointer())
                if not shape:
                    members.append(builder.load(data))
                    continue
                strides = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
                for length in shape[:0:-1]:
                    strides.insert(0, builder.mul(strides[0], length))
                view = context.make_array(kind)(context, builder)
                populate_array(view, data, shape, strides, strides[-1], meminfo=None)
                members.append(view._getvalue())  # noqa: SLF001
            return context.make_tuple(builder, result, members)

        @intrinsic
        def read(typing_context: Context, buffer: types.Type) -> Lowering:
            return result(buffer), generate

        return read
