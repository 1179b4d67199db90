"""Find the modes of a density, and its shape about them."""

from functools import partial

import numpy as np

from pmcalib.inference.locate import prior_spread
from pmcalib.inference.objective import Objective
from pmcalib.inference.screening import fresh_starts, landmark_starts

#: A cost, and where it was found.
type Optimum = tuple[float, np.ndarray]

# Two optima are separate modes if the density falls this far (in logs) on the way between them,
_VALLEY = 6.0
# and the lesser matters if it holds at least this share of the greater's mass.
_SHARE = 0.05
# Its width may make up for this much of its height, in logs.
_WIDER = 7.0


def find_optima(
    objective: Objective, draws: np.ndarray, count: int, *, rough: bool
) -> list[Optimum]:
    """Optimise from `count` starts, the first being the centre. Return the results, best first."""
    scale = prior_spread(draws)
    starts = np.vstack([objective.centre, draws])
    for name, at in objective.slices.items():
        # Hyperparameters can have very wide priors, whose tails are hopeless places to start.
        if not name.rpartition("::")[2].startswith("theta"):
            transformed = objective.model.rvs_to_transforms[objective.model[name]] is not None
            scale[at] = np.minimum(scale[at], 1) if transformed else scale[at] / 100
            starts[:, at] = np.clip(
                starts[:, at], starts[0, at] - scale[at], starts[0, at] + scale[at]
            )
    costs = np.array([cost for cost, _ in objective.map(objective, starts)])
    usable = np.flatnonzero(np.isfinite(costs))
    if not len(usable):
        raise ValueError(
            f"The model's density is zero, or has no gradient, at all {len(starts)} points tried. "
            "Check that the "
            "simulator gives finite values within `bounds`, and that `priors` allow such values."
        )
    # Half the starts are the most promising ones. The others lie in basins that those missed or,
    # failing that, are spread without prejudice.
    promising = usable[np.argsort(costs[usable])][: (count + 1) // 2]
    climb = partial(objective.minimise, steps=scale, rough=rough)
    optima = objective.map(climb, starts[promising])
    for start in fresh_starts(objective, optima, draws, count - len(optima)):
        optima.append(climb(start))
    spread = [i for i in usable if i not in promising][: count - len(optima)]
    optima += objective.map(climb, starts[spread])
    for start in landmark_starts(objective, optima, draws):
        optima.append(objective.minimise(start, scale / 10, rough=rough))
    return sorted(optima, key=lambda pair: pair[0])


def laplace_root(objective: Objective, mode: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """A root of the covariance of a Gaussian that fits about `mode`, no wider than `widest`.

    The second pass takes differences over a standard deviation, so that it sees
    the posterior's overall shape and not the ripples of a rough emulator.
    """
    root = np.diag(widest)
    for step in (1e-4, 1.0):
        columns = []
        for direction in root.T:
            for size in step * 0.25 ** np.arange(8):
                a, up = objective(mode + size * direction)
                b, down = objective(mode - size * direction)
                if np.isfinite(a + b) and (step < 0.1 or (up - down) @ direction * size < 20):
                    break
            columns.append(root.T @ (up - down) / (2 * size) if np.isfinite(a + b) else 0 * up)
        back = np.linalg.inv(root) * widest
        hessian = back.T @ (np.array(columns) + np.array(columns).T) / 2 @ back
        values, vectors = np.linalg.eigh(hessian)
        root = widest[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1))
    return root


def is_separate(
    objective: Objective,
    a: Optimum,
    b: Optimum,
    depth: float = _VALLEY,
) -> bool:
    """Whether a valley of this `depth` lies on the straight way between two optima."""
    shares = (0.5, 0.25, 0.75)
    return any(objective.value(a[1] + s * (b[1] - a[1])) > max(a[0], b[0]) + depth for s in shares)


def separate_modes(
    objective: Objective, optima: list[Optimum], widest: np.ndarray, share: float = _SHARE
) -> list[tuple[Optimum, np.ndarray]]:
    """The best optimum and those that a chain could not reach from it, each with `laplace_root`."""
    best = optima[0]
    modes = [(best, laplace_root(objective, best[1], widest))]
    for other in optima[1:]:
        if other[0] < best[0] + _WIDER - np.log(share) and all(
            _is_distinct(objective, *mode, other, widest) for mode in modes
        ):
            root = laplace_root(objective, other[1], widest)
            volume = np.linalg.slogdet(root)[1] - np.linalg.slogdet(modes[0][1])[1]
            if best[0] - other[0] + volume > np.log(share):
                modes.append((other, root))
    return modes


def _is_distinct(
    objective: Objective, mode: Optimum, root: np.ndarray, other: Optimum, widest: np.ndarray
) -> bool:
    near = np.linalg.norm(np.linalg.solve(root, other[1] - mode[1])) < 3
    if near or not is_separate(objective, mode, other):
        return False
    # The straight way may only cut the corner of a curved ridge, so look for a pass as well.
    scale = np.linalg.norm(root, axis=1)
    way = other[1] - mode[1]
    along = way / widest / np.linalg.norm(way / widest) / widest * scale
    steps = (np.eye(len(way)) - np.outer(along, along) / (along @ along)) * scale[:, None]
    return any(
        objective.minimise(mode[1] + share * way, steps, rough=True)[0] > other[0] + _VALLEY
        for share in (0.5, 0.3, 0.7, 0.4, 0.6, 0.2, 0.8, 0.1, 0.9)
    )
