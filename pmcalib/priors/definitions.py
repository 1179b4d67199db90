"""How a model defines its named variables, so that a later `pm.do` can be noticed.

`pm.do` returns a copy with no record of what it replaced, and the copy's variables are all new.
"""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Identity

FREE = "free"
GIVEN = "given"


class Definition(NamedTuple):
    """`rule` is `FREE`, `GIVEN` for data and observations, or a digest of a formula."""

    rule: str
    parents: tuple[str, ...]


def definitions(model: pm.Model, names: Iterable[str]) -> dict[str, Definition]:
    """Those of `names` that the model has, and the named variables behind them, parents first."""
    root = model.root
    named = {variable: name for name, variable in root.named_vars.items()}
    free = set(root.free_RVs)
    observed = set(root.observed_RVs)
    by_name: dict[str, Definition] = {}

    def visit(name: str) -> None:
        if name in by_name:
            return
        variable = root.named_vars[name]
        if variable.owner is None or variable in observed:
            by_name[name] = Definition(GIVEN, ())
            return
        # The units of a `Varying` parameter have further inputs, which only their transform reads.
        count = getattr(variable.owner.op, "n_defining", None)
        behind = ancestors(variable.owner.inputs[:count], blockers=named)
        parents = {v: named[v] for v in behind if v in named}
        for parent in parents.values():
            visit(parent)
        rule = FREE if variable in free else _digest(variable, parents)
        by_name[name] = Definition(rule, tuple(sorted(parents.values())))

    for name in names:
        if name in root.named_vars:
            visit(name)
    return by_name


def _digest(variable: Variable, parents: dict[Variable, str]) -> str:
    """The same for a copy of the model, which may add or drop views."""
    words = dict(parents)

    def word(v: Variable) -> str:
        if v not in words and isinstance(v, Constant) and isinstance(v.data, np.ndarray):
            return str(zlib.crc32(v.data.tobytes()))
        return words.get(v, "")

    for node in toposort([variable], blockers=parents):
        text = ",".join(map(word, node.inputs))
        scalar = getattr(node.op, "scalar_op", None)
        if not isinstance(node.op, ViewOp) and not isinstance(scalar, Identity):
            text = str(zlib.crc32(f"{node.op}({text})".encode()))
        words |= {out: text + "'" * i for i, out in enumerate(node.outputs) if out not in parents}
    return f"={words[variable]}"
