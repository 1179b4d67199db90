"""The parameters of several sources together. Those with one name are one parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pmcalib.backend.runtime.messages import listing
from pmcalib.data.domain import Domain
from pmcalib.data.tables.inputs import Inputs
from pmcalib.data.tables.names import find_names


def common_domain(domains: Mapping[str, Domain]) -> Domain:
    """Every source's parameters, each within the bounds of all the sources that take it."""
    first = next(iter(domains.values()))
    if len(domains) == 1:
        return first
    names = _all_names(domains)
    logged = _common_scales(domains, names)
    parameters = _intersect([domain.parameters for domain in domains.values()], names, logged)
    apart = [names[i] for i in np.flatnonzero(parameters.low > parameters.high)]
    if apart:
        raise ValueError(
            f"The sources' bounds for {listing(apart)} do not overlap. Parameters with one name "
            "are one parameter: check the units, or rename it in one source."
        )
    covered = _intersect([domain.covered for domain in domains.values()], names, logged)
    return replace(first, parameters=parameters, covered=covered)


def _all_names(domains: Mapping[str, Domain]) -> list[str]:
    """In order of first appearance."""
    unnamed = [source for source, domain in domains.items() if not domain.parameters.named]
    if unnamed and len({domain.parameters.names for domain in domains.values()}) > 1:
        raise ValueError(
            f"The parameters of {listing(unnamed)} have no names, so it is unclear which of them "
            "the other sources share. Name them with `Ensemble(bounds=...)`."
        )
    names: list[str] = []
    for domain in domains.values():
        taken = domain.parameters.names
        names += [taken[i] for i in np.flatnonzero(find_names(taken, names) < 0)]
    return names


def _common_scales(domains: Mapping[str, Domain], names: list[str]) -> tuple[int, ...]:
    """Which of `names` are on a log scale. The sources that take one must agree."""
    first: dict[int, tuple[str, bool]] = {}
    for source, domain in domains.items():
        positions = find_names(domain.parameters.names, names).tolist()
        for position, logged in zip(positions, domain.parameters.is_logged, strict=True):
            other, expected = first.setdefault(position, (source, logged))
            if logged != expected:
                has, lacks = (source, other) if logged else (other, source)
                raise ValueError(
                    f"The source {has!r} has {names[position]!r} in its `log_scale`, but {lacks!r} "
                    "does not. Parameters with one name are one parameter, with one default prior: "
                    "name it in the `log_scale` of both, or of neither."
                )
    return tuple(position for position, (_, logged) in sorted(first.items()) if logged)


def _intersect(ranges: Sequence[Inputs], names: list[str], logged: tuple[int, ...]) -> Inputs:
    low = np.full(len(names), -np.inf)
    high = np.full(len(names), np.inf)
    for inputs in ranges:
        positions = find_names(inputs.names, names)
        low[positions] = np.maximum(low[positions], inputs.low)
        high[positions] = np.minimum(high[positions], inputs.high)
    return Inputs(tuple(names), low, high, logged=logged)
