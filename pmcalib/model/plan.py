"""The record of every choice that a builder made for the user."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pmcalib.inference.start import Start
from pmcalib.likelihood.approximation import Approximation, Shortcut


@dataclass(frozen=True, eq=False)
class Plan:
    """How a model departs from the plain one. `planning.make_plan` chooses it.

    The first three attributes change the density. The others change only a sampler's coordinates.

    Attributes
    ----------
    allowed : frozenset of Shortcut
        What the sources may take, in the likelihood and in predictions.
    approximations : tuple of Approximation
        What the likelihood did take, each with its measured error.
    compared : frozenset of Shortcut
        Those whose error comes from a comparison with the density that has none of them.
    reparametrize : bool
        False if every variable keeps PyMC's own transform.
    starts : dict
        By free variable: its mode and its scale there, to which it is whitened.
    needs_map : bool
        Whether the posterior is too far from Gaussian for whitening alone.
    is_thin : bool
        Whether it may be a thin ridge, on which the order of the map's coordinates matters.
    is_multimodal : bool
        Whether the chains keep scattered starts and PyMC's coordinates, so that R-hat shows it.
    modes : (modes, parameters)
        Theta at each separate mode that is known, the highest first.
    """

    allowed: frozenset[Shortcut] = frozenset(Shortcut)
    approximations: tuple[Approximation, ...] = ()
    compared: frozenset[Shortcut] = frozenset()
    reparametrize: bool = False
    starts: Mapping[str, Start] = field(default_factory=dict)
    needs_map: bool = False
    is_thin: bool = False
    is_multimodal: bool = False
    modes: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
