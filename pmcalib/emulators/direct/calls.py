"""Call a `Simulator`'s function at fixed sites, whether it is NumPy or PyTensor code."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.data.grids.index import Index
from pmcalib.data.program import Program, in_turn
from pmcalib.data.returned import named_parts
from pmcalib.emulators.direct.checks import index_of

# The key of a result that has no named variables. No tidy name is a space.
_WHOLE = " "


def at_sites(program: Program, x: Any) -> tuple[Callable[[np.ndarray], Any], Any]:
    """A function from theta to what `fn` returns at `x`, and the graph of PyTensor code."""
    if not program.symbolic:
        return lambda theta: program.call(x, theta), None

    def parts(theta: Any) -> dict[str, Any]:
        try:
            sites = x.copy() if isinstance(x, pd.DataFrame) else pt.constant(x.copy())
            result = program.fn(sites, theta)
            named = named_parts(result, len(x)) or {_WHOLE: result}
            return {name: pt.as_tensor(part).astype("float64") for name, part in named.items()}
        except Exception as error:
            raise RuntimeError(
                f"The simulator's `fn` raised {type(error).__name__} for a symbolic theta: {error}"
                "\nWrite it with `pytensor.tensor`, or leave out `symbolic=True`."
            ) from error

    symbol = pt.vector("theta", shape=(len(program.parameters),), dtype="float64")
    outputs = parts(symbol)
    run = Interpreter([symbol], list(outputs.values()))

    def evaluate(theta: np.ndarray) -> Any:
        try:
            values = dict(zip(outputs, in_turn(run, theta), strict=True))
            return values.get(_WHOLE, values)
        except Exception as error:
            raise RuntimeError(
                f"The simulator's `fn` raised {type(error).__name__} at "
                f"{program.describe(theta)}, with `x` of shape {x.shape}: {error}"
            ) from error

    def graph(theta: Any) -> Any:
        named = parts(theta)
        if _WHOLE in named:
            return named[_WHOLE]
        centre = program.parameters.centre
        variables = program.variables(evaluate(centre), len(x), centre)[0]  # type: ignore[index]
        columns = [named[name].reshape((len(x), size)) for name, size in variables.sizes.items()]
        return pt.concatenate(columns, axis=1)[:, variables.order]

    return evaluate, graph


def find_index(
    program: Program, x: Any, centre: np.ndarray, *, several: bool = False
) -> Index | None:
    """The outputs, from a call at `x` and `centre`: only that tells if `fn` names its variables.

    With `several`, a single unnamed output has an index too.
    """
    try:
        result = at_sites(program, x)[0](centre)
    except RuntimeError:
        if program.index is None:
            raise
        return program.index  # a fit may never visit the centre
    named = program.variables(result, len(x), centre)
    if named:
        return named[0].index
    if program.index is not None:
        return program.index
    shape = program.numbers(result, centre).shape
    if not shape or not (len(shape) == 2 or len(x) == 1):
        return None
    index = index_of(result, shape[-1], "fn(x, theta)")
    return index if several or len(index) > 1 or not index.positional else None
