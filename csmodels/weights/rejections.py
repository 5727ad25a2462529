"""Whether the data plainly reject a propensity model.

A departure matters by how far it would move the log weights: its root mean square over rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from csmodels.checks.rows import CheckedRows, projection
from csmodels.core.arrays import Array
from csmodels.core.evidence import is_clearly_not_normal
from csmodels.core.polynomial import Monomial
from csmodels.fitting.problem import Problem
from csmodels.fitting.solve import Solution
from csmodels.formula.atoms import AtomTable
from csmodels.parts.weight import DensityModel, density_models
from csmodels.weights.discrete import DiscreteDensity
from csmodels.weights.normal import NormalDensity

MATERIAL_LOG_WEIGHT = 0.1
# A variable that is left out altogether confounds at first order, so less of it matters.
MATERIAL_OMISSION = 0.05
_MOST_SQUARES, _MOST_CROSSED, _MOST_OMITTED = 30, 6, 100


@dataclass(frozen=True)
class Rejection:
    """`omitted` are the variables that the model of `exposure` lacks, if that is the fault."""

    exposure: str
    model: DensityModel
    finding: str
    remedy: str
    omitted: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Residual:
    """By row: its value, its variance, and its covariance with each variable's error."""

    exposure: str
    values: Array
    variance: Array
    with_errors: Array
    true_variance: float


def propensities(solution: Solution) -> list[NormalDensity | DiscreteDensity]:
    fitted = (
        f for f in solution.weighting.factors if isinstance(f, NormalDensity | DiscreteDensity)
    )
    return [density for density in fitted if density.model.role == "propensity"]


def rejections(solution: Solution, rows: CheckedRows) -> list[Rejection]:
    """Return each exposure's first fault, as a wrong mean also distorts the spread and shape."""
    found: dict[str, Rejection] = {}
    for density in propensities(solution):
        for residual in _residuals(density, rows):
            for rejection in _faults(solution.problem, density.model, residual, rows):
                found.setdefault(residual.exposure, rejection)
                break
    return list(found.values())


def _residuals(density: NormalDensity | DiscreteDensity, rows: CheckedRows) -> Iterator[_Residual]:
    names, noise = density.model.responses, density.cohort.noise
    if isinstance(density, DiscreteDensity):
        (logs,) = rows.computed(lambda block: density.log_probabilities(block)[1:], density.width)
        for level in range(len(logs) == 2, len(logs)):
            chance = np.exp(logs[level])
            values, variance = (rows.of(density.codes) == level) - chance, chance * (1 - chance)
            none = np.zeros((len(noise.variables), 1))
            yield _Residual(names[0], values, variance, none, variance @ rows.weights)
        return
    each = zip(names, *rows.computed(density.residual_noise, density.width), strict=True)
    for (name, values, extra, with_errors), true in zip(
        each, np.diag(density.covariance), strict=True
    ):
        yield _Residual(name, values, true + extra, with_errors, true)


def _faults(
    problem: Problem, model: DensityModel, residual: _Residual, rows: CheckedRows
) -> Iterator[Rejection]:
    table, name, own = problem.table, residual.exposure, list(model.design.basis.monomials)
    omitted, curved = _omitted(problem, model), second_order(table, own)
    sizes = _mean_departures(problem, model, residual, omitted + curved, rows)
    if model.levels:
        # Confounding follows the gap between the arms, which a rare one's correlation understates.
        sizes[: len(omitted)] /= 2 * np.sqrt(residual.true_variance)
    if sizes[: len(omitted)].max(initial=0) > MATERIAL_OMISSION:
        large = (m for m, size in zip(omitted, sizes, strict=False) if size > MATERIAL_OMISSION)
        names = tuple(table.variables(atom for monomial in large for atom in monomial))
        listed = ", ".join(map(repr, names[:6]))
        yield Rejection(name, model, f"{name} also depends on {listed}", "Add that to it.", names)
    if sizes[len(omitted) :].max(initial=0) > MATERIAL_LOG_WEIGHT:
        worst = curved[int(sizes[len(omitted) :].argmax())]
        remedy = "Add that term to it."
        if len(table.depending_on(worst, problem.noisy)) > (not model.levels):
            remedy = "That term cannot be corrected in a propensity model, so use CSGFormula."
        yield Rejection(name, model, f"{name} also depends on {table.label(worst)}", remedy)
    if not model.levels:
        remedy = f"Use propensity=Balance({model.design.formula!r}), which assumes no distribution."
        if len(density_models(problem.weight_models, "propensity")) > 1:
            remedy = (
                "Use one Balance formula for all the exposures, which assumes no distribution. For "
                f"exposures at several times, model {name} on a scale where it is normal."
            )
        exact = [m for m in curved if not table.depending_on(m, problem.noisy)]
        features = [monomial for monomial in own if monomial] + exact
        if features and (worst_feature := _uneven(residual, features, rows)) is not None:
            finding = f"the spread of {name} changes with {table.label(worst_feature)}"
            yield Rejection(name, model, finding, remedy)
        for finding in _shapes(problem, residual, rows):
            yield Rejection(name, model, finding, remedy)


def _omitted(problem: Problem, model: DensityModel) -> list[Monomial]:
    """The covariates of the outcome's formula, and the other exposures, that the model lacks."""
    table = problem.table
    given = set(table.variables(model.design.basis.atoms))
    skipped = {*given, *model.responses}
    for other in density_models(problem.weight_models, "propensity"):
        # Another exposure may come later in time, unless it is modelled on no more than this one.
        if not given >= {*table.variables(other.design.basis.atoms)}:
            skipped.update(other.responses)
    atoms = [n for n in problem.design.basis.atoms if skipped.isdisjoint(table.atoms[n].variables)]
    return [(n,) for n in atoms[:_MOST_OMITTED] if table.atoms[n].entire is None]


def second_order(table: AtomTable, monomials: list[Monomial]) -> list[Monomial]:
    """The next powers and the products of some terms' variables, which those terms lack."""
    atoms = sorted({atom for monomial in monomials for atom in monomial})
    plain = [n for n in atoms if table.atoms[n].is_variable]
    found = [(n,) * (max(m.count(n) for m in monomials) + 1) for n in plain[:_MOST_SQUARES]]
    simple = [n for n in atoms if n in plain or table.atoms[n].coding is not None]
    if len(simple) <= _MOST_CROSSED:
        pairs = combinations(simple, 2)
        found += [(a, b) for a, b in pairs if table.atoms[a].variables != table.atoms[b].variables]
    return [monomial for monomial in found if monomial not in monomials]


def _mean_departures(
    problem: Problem,
    model: DensityModel,
    residual: _Residual,
    added: list[Monomial],
    rows: CheckedRows,
) -> Array:
    """Return each added term's partial correlation with the true residual; 0 unless it is clear."""
    if not added:
        return np.zeros(0)
    own = list(dict.fromkeys([(), *model.design.basis.monomials]))
    values, weights = rows.monomials(own + added), rows.weights
    information = weights if not model.levels else weights * residual.variance
    fitted = projection(values[len(own) :], values[: len(own)], information)
    partial = np.hstack([-fitted, np.eye(len(added))])
    left = partial @ values
    terms = left * residual.values
    for name, covariance in zip(problem.noisy, residual.with_errors, strict=True):
        atom = problem.table.variable(name)
        if any(atom in monomial for monomial in own + added):
            up, down = (rows.monomials(own + added, atom, step) for step in (1e-4, -1e-4))
            terms -= covariance * (partial @ (up - down)) / 2e-4
    spread = left**2 @ weights
    is_new = spread > 1e-9 * (values[len(own) :] ** 2 @ weights)
    sizes = np.abs(terms @ weights) / np.sqrt(np.where(is_new, spread, np.inf))
    clear = rows.are_clear(terms, left**2 * residual.variance)
    return np.asarray(clear * sizes / np.sqrt(residual.true_variance))


def _uneven(residual: _Residual, features: list[Monomial], rows: CheckedRows) -> Monomial | None:
    values, weights = rows.monomials(features), rows.weights
    values -= (values @ weights)[:, None]
    values /= np.sqrt(np.maximum(values**2 @ weights, 1e-12))[:, None]
    terms = values * (residual.values**2 - residual.variance)
    clear = rows.are_clear(terms, 2 * (values * residual.variance) ** 2)
    sizes = clear * np.abs(terms @ weights) / (np.sqrt(2) * residual.true_variance)
    return features[int(sizes.argmax())] if sizes.max() > MATERIAL_LOG_WEIGHT else None


def _shapes(problem: Problem, residual: _Residual, rows: CheckedRows) -> Iterator[str]:
    """Normal error adds nothing to a third or fourth cumulant, so these are the true residual's.

    A shape that the numerator shares cancels, so it matters only as far as the covariates explain.
    """
    e, v, weights, name = residual.values, residual.variance, rows.weights, residual.exposure
    fitted = rows.monomials([(problem.table.variable(name),)])[0] - e
    explained = (fitted - fitted @ weights) ** 2 @ weights
    reach = np.sqrt(explained / (explained + residual.true_variance))
    squares = e * e
    for order, terms, null, share, shape in (
        (3, e * (squares - 3 * v), 6, 1 / np.sqrt(2), "skewness"),
        (4, squares * (squares - 6 * v) + 3 * v * v, 24, 1 / np.sqrt(6), "excess kurtosis"),
    ):
        mean = terms @ weights
        size = mean / residual.true_variance ** (order / 2)
        if abs(size) * share * reach > MATERIAL_LOG_WEIGHT:
            deviations, clustering = (terms - mean) * weights, 1.0
            if rows.starts is not None:
                totals = np.add.reduceat(deviations, rows.starts)
                clustering = max(totals @ totals / (deviations @ deviations), 1.0)
            z = mean / np.sqrt(clustering * null * (v**order @ weights**2))
            if weights.min() < 0 and not rows.are_clear(terms).any():
                continue  # At a wrong level, a residual is not of the size that `null` assumes.
            if is_clearly_not_normal(order, z, 1 / (clustering * weights @ weights)):
                yield f"{name} is not normal given the covariates, with {shape} {size:.2g}"
