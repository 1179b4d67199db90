"""Let parts that approximate suit themselves to the mode that a search has found."""

from dataclasses import replace
from functools import cache, partial

from pmcalib.discrepancies.part import Residuals
from pmcalib.likelihood.layout import Values
from pmcalib.likelihood.serial.conditionals import conditionals_of
from pmcalib.model.calibration import Calibration
from pmcalib.model.recipe import Recipe


def refine(recipe: Recipe, calibration: Calibration, values: Values) -> tuple[Recipe, bool]:
    """The recipe whose parts suit the mode at `values`, and whether to search for that again.

    `calibration` is the recipe's, in which the mode was found. See `Part.refine`.
    """
    whole = cache(partial(_residuals, calibration, values))

    def residuals(rows: slice) -> Residuals | None:
        fit = whole()
        if fit is None:
            return None
        return Residuals(fit.log_density, fit.pull[rows], fit.precision[rows])

    search_again = False
    members = []
    rows = slice(0, 0)
    for member in recipe.members:
        rows = slice(rows.stop, rows.stop + len(member.problem.y))
        parts = {}
        for name, part in member.parts.items():
            parts[name], again = part.refine(member.view(values), partial(residuals, rows))
            search_again |= again
        members.append(replace(member, parts=parts))
    shared = recipe.shared
    if shared is not None:
        part, again = shared.part.refine(shared.view(values), whole)
        search_again |= again
        shared = replace(shared, part=part)
    return replace(recipe, members=members, shared=shared), search_again


def _residuals(calibration: Calibration, values: Values) -> Residuals | None:
    """Those of all the measurements, or None at fixed values for which the simulator fails."""
    likelihood = calibration.likelihood
    try:
        vectors = calibration.vectors(values)
        residual, variance = conditionals_of(likelihood, calibration.y).points(vectors)
    except ValueError:
        return None
    log_density = float(likelihood.log_density(vectors, likelihood.pack(calibration.y)))
    return Residuals(log_density, residual / variance, 1 / variance)
