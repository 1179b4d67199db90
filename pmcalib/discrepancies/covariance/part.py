"""A user's covariance function bound to one problem.

The latent values are the process at the distinct rows of its inputs, and their covariance is
``cov_func(those rows)``. It takes no approximation, in the likelihood or in a prediction.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pytensor.graph.replace import graph_replace
from scipy import linalg, sparse

from pmcalib.backend.compiled.interpreter import Interpreter
from pmcalib.backend.compiled.op import is_symbolic
from pmcalib.backend.runtime.memory import require_memory
from pmcalib.backend.runtime.messages import listing
from pmcalib.backend.runtime.types import Value
from pmcalib.data.grids.index import safe_name
from pmcalib.data.points import Points
from pmcalib.discrepancies.covariance.columns import Columns
from pmcalib.discrepancies.covariance.variables import (
    declare_variable,
    find_variables,
    is_random,
    typical_value,
)
from pmcalib.discrepancies.grid_process import JITTER
from pmcalib.discrepancies.part import Part
from pmcalib.discrepancies.problem import Problem
from pmcalib.gp.inducing import factorise
from pmcalib.likelihood.draws import colour
from pmcalib.likelihood.layout import Extension, Layout, Moments, Term, Values
from pmcalib.priors.declaration import Priors

# Each predictive draw factorises a matrix of this order at most. Chosen by hand: that is 288 MB.
_MOST_PLACES = 6000
# A fingerprint takes the covariance between this many of the measured places. Saved posteriors
# rely on the number.
_N_PROBED = 40


class _Matrix:
    """The covariance between some places, as a function of the declared values."""

    def __init__(self, cov_func: BaseCovariance, places: np.ndarray, names: Sequence[str]) -> None:
        n, width = places.shape
        require_memory(
            8.0 * (8 + 4 * width) * n**2,
            f"A `CovarianceDiscrepancy` at {n} distinct points",
            "Use fewer sites or outputs, or `GaSP`, which interpolates between knots.",
        )
        self._names = names
        try:
            matrix = pt.specify_shape(pt.as_tensor(cov_func(places)).astype("float64"), (n, n))
        except Exception as error:
            raise self._failure(error) from error
        #: The user's variables, by their names among the declared values.
        self.variables = {
            f"discrepancy[{safe_name(str(v.name))}]": v for v in find_variables([matrix])
        }
        self._inputs = [variable.type() for variable in self.variables.values()]
        self._graph = _replaced(matrix, list(self.variables.values()), self._inputs)
        try:
            self._run = Interpreter(self._inputs, [self._graph])
        except Exception as error:
            raise self._failure(error) from error

    def __call__(self, values: Values) -> Value:
        given = [values[key] for key in self.variables]
        pairs = zip(given, self._inputs, strict=True)
        if is_symbolic(*given):
            tensors = [
                slot.type.filter_variable(pt.cast(value, slot.dtype)) for value, slot in pairs
            ]
            return _replaced(self._graph, self._inputs, tensors)
        try:
            return self._run(*(np.asarray(value, slot.dtype) for value, slot in pairs))[0]
        except Exception as error:
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> ValueError:
        return ValueError(
            f"`cov_func` raised {type(error).__name__} for the columns [{listing(self._names)}]: "
            f"{error}\nCheck its `active_dims`, and the shapes of its hyperparameters."
        )


def _replaced(graph: Value, old: Sequence[Value], new: Sequence[Value]) -> Value:
    return graph_replace(graph, dict(zip(old, new, strict=True))) if old else graph


class CovariancePart(Part):
    """The process has a latent value at each *place*, a distinct row of its inputs."""

    def __init__(self, cov_func: BaseCovariance, problem: Problem) -> None:
        self.cov_func = cov_func
        self.columns = Columns(cov_func, problem)
        self._places = _distinct(self.columns.read(problem.points)[0])[0]
        self._matrix = _Matrix(cov_func, self._places, self.columns.names)

    def declare(self, priors: Priors) -> None:
        variables = self._matrix.variables
        for key, variable in variables.items():
            priors.record(key, declare_variable(priors, variable))
        typical = self._checked({key: typical_value(v) for key, v in variables.items()})
        # As a fixed value this enters the fingerprint, where it tells apart what no name does,
        # such as two warping functions.
        rows = np.unique(np.linspace(0, len(typical) - 1, _N_PROBED).astype(int))
        probed = typical[np.ix_(rows, rows)]
        size = np.diag(typical).max() or 1.0
        # PyMC's distance from a point to itself is rounding error, which differs between machines.
        probed = np.triu(probed, 1) + 1e-2 * np.diag(np.diag(probed))
        priors.record("fixed_discrepancy", np.append(probed / size, 1e-2 * np.log(size)))

    def check(self, values: Values) -> None:
        self._checked(values)

    def require_modular(self) -> None:
        names = [v.name for v in self._matrix.variables.values() if is_random(v)]
        if names:
            raise ValueError(
                f"`modular=True` cannot fix {listing(names)} in a `CovarianceDiscrepancy`, since "
                "they are variables of your own model. Leave `modular` out, or estimate them "
                "with `fit_map` and give `cov_func` those numbers."
            )

    def _checked(self, values: Values) -> np.ndarray:
        matrix = self._matrix(values)
        where = " at typical values of its hyperparameters" if self._matrix.variables else ""
        if not np.isfinite(matrix).all():
            raise ValueError(
                f"`cov_func` gives NaN or inf{where}. Keep its lengthscales and periods positive."
            )
        # PyMC expands squared distances, so a valid matrix may be off by far more than 1e-16.
        slack = 1e-5 * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > slack or linalg.eigvalsh(matrix)[0] < -slack:
            raise ValueError(
                f"`cov_func` is not symmetric and positive semi-definite at the field data{where}, "
                "so it is not a covariance. Keep its factors positive, and give `Cosine` one "
                "active dimension."
            )
        return matrix

    def layout(self, points: Points) -> Layout:
        inputs, process = self.columns.read(points)
        n = len(self._places)
        places, place = _distinct(inputs)
        count = int(process.max()) + 1
        cells = np.arange(len(points))

        def pick(rows: np.ndarray, start: int, size: int) -> sparse.csr_array:
            """The loading of these cells on the `size` places from `start`, for each process."""
            where = cells[rows], process[rows] * size + place[rows] - start
            return sparse.csr_array((np.ones(rows.sum()), where), (len(points), count * size))

        def moments(values: Values) -> Moments:
            return Moments(None, [self._matrix(values)])

        terms = [Term(pick(place < n, 0, n), n, shared=True)]
        if len(places) == n:
            return Layout(moments, terms=terms)
        if len(places) > _MOST_PLACES:
            raise ValueError(
                f"A `CovarianceDiscrepancy` draws all sites and outputs jointly, and takes at most "
                f"{_MOST_PLACES} pairs of them, not {len(places)}. Ask for fewer with `x` or "
                "`index`."
            )
        joint = _Matrix(self.cov_func, places, self.columns.names)

        def draw(each: Sequence[Values], known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            def key(i: int) -> list[bytes]:
                return [np.asarray(each[i][name]).tobytes() for name in joint.variables]

            out = np.empty((len(each), count * (len(places) - n)))
            # Draws with the same hyperparameters share one factorisation.
            for _, same in groupby(range(len(each)), key):
                rows = list(same)
                new = _extend(joint(each[rows[0]]), known[rows].reshape(-1, n), rng)
                out[rows] = new.reshape(len(rows), -1)
            return out

        extension = Extension(draw, pick(place >= n, n, len(places) - n))
        return Layout(moments, terms=terms, extension=extension)


def require_one_meaning(parts: Mapping[str, Part | None]) -> None:
    """Refuse sources that give one covariance function the same columns in different orders."""
    seen: dict[tuple[int, frozenset[str]], tuple[str, ...]] = {}
    for source, part in parts.items():
        if isinstance(part, CovariancePart):
            names = part.columns.names
            first = seen.setdefault((id(part.cov_func), frozenset(names)), names)
            if first != names:
                raise ValueError(
                    f"The source {source!r} gives `cov_func` the columns {listing(names)}, but "
                    f"another gives it {listing(first)}. Use one order."
                )


def _distinct(inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order of appearance, and which of them each row is."""
    padded = np.column_stack([inputs, np.zeros(len(inputs))])
    _, first, group = np.unique(padded, axis=0, return_index=True, return_inverse=True)
    return inputs[np.sort(first)], np.argsort(np.argsort(first))[group.ravel()]


def _extend(covariance: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the last places given each row of `known` at the first, by Matheron's rule."""
    if not np.isfinite(covariance).all():
        raise ValueError("`cov_func` gives NaN or inf at the new points. Check `x` and `index`.")
    # On the scale of correlations, one jitter suits outputs of any size.
    n = known.shape[1]
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(sd > 0, sd, 1)
    correlation = np.ascontiguousarray(covariance / np.outer(scale, scale))
    [prior] = colour(correlation[None], rng.standard_normal((1, len(known), len(sd))))
    factor = factorise(correlation[:n, :n] + JITTER * np.eye(n), 1.0)
    whitened = factor.whiten_rows(known / scale[:n] - prior[:, :n])
    weights = factor.whiten_rows(whitened, transposed=True)
    return sd[n:] * (prior[:, n:] + weights @ correlation[:n, n:])
