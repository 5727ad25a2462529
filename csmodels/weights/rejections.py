"""Whether the data plainly reject a propensity model.

A departure matters by how far it would move the log weights: its root mean square over rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from csmodels.checks.confounding import MATERIAL_OMISSION
from csmodels.checks.context import SolvedContext
from csmodels.checks.rows import CheckedRows, projection
from csmodels.checks.score_tests import second_order
from csmodels.core.arrays import Array
from csmodels.core.evidence import is_clearly_not_normal
from csmodels.core.polynomial import Monomial
from csmodels.errors import Finding, listing
from csmodels.fitting.problem import Problem
from csmodels.parts.weight import DensityModel, density_models

MATERIAL_LOG_WEIGHT = 0.1
_MOST_OMITTED = 100


@dataclass(frozen=True)
class _Rejection:
    """`omitted` are the variables that the exposure's model lacks, if that is the fault."""

    reason: str
    remedy: str
    omitted: tuple[str, ...] = ()


@dataclass(frozen=True)
class Residual:
    """An exposure's residual by row: its value, variance, and covariance with each error."""

    exposure: str
    values: Array
    variance: Array
    with_errors: Array
    true_variance: float


def propensity_findings(
    model: DensityModel, residuals: Iterable[Residual], context: SolvedContext
) -> Iterator[Finding]:
    """Yield each exposure's first fault, as a wrong mean also distorts the spread and shape."""
    problem = context.solution.problem
    formula = model.design.formula
    reported = set[str]()
    for residual in residuals:
        if residual.exposure in reported:
            continue
        rejection = next(_faults(problem, model, residual, context.rows), None)
        if rejection is None:
            continue
        reported.add(residual.exposure)
        if later := _later_covariates(problem, model, rejection.omitted):
            yield Finding(
                "later-confounder",
                f"{listing(later)} is in the formula, but is related to the earlier exposure "
                f"{residual.exposure!r}, whose propensity model leaves it out.",
                "If that exposure changes it, holding it fixed hides part of the effect: use "
                "CSIPW, with it only in the later propensity model. If it comes first, add it "
                f"to {formula!r}.",
            )
            continue
        effect = "The weights then leave confounding, and the estimate is biased."
        severity = "warning"
        if context.spec.estimator.is_doubly_robust:
            effect = "The outcome model looks wrong too, so the estimate may be biased."
            if not context.is_outcome_doubtful:
                effect = "The estimate rests on the outcome model alone."
                severity = "note"
        yield Finding(
            "propensity-rejected",
            f"The data reject the propensity model {formula!r}: {rejection.reason}. {effect}",
            rejection.remedy,
            severity,
        )


def _later_covariates(problem: Problem, model: DensityModel, omitted: tuple[str, ...]) -> list[str]:
    """Those of the `omitted` variables that another exposure's model holds."""
    others = (m for m in density_models(problem.weight_models, "propensity") if m is not model)
    used = problem.table.variables(atom for other in others for atom in other.design.basis.atoms)
    return [name for name in omitted if name in used and name not in problem.exposures]


def _faults(
    problem: Problem, model: DensityModel, residual: Residual, rows: CheckedRows
) -> Iterator[_Rejection]:
    table = problem.table
    name = residual.exposure
    modelled = list(model.design.basis.monomials)
    omitted = _omitted(problem, model)
    curved = second_order(table, modelled)
    sizes = _mean_departures(problem, model, residual, omitted + curved, rows)
    if model.levels:
        # Confounding follows the gap between the arms, which a rare one's correlation understates.
        sizes[: len(omitted)] /= 2 * np.sqrt(residual.true_variance)
    if sizes[: len(omitted)].max(initial=0) > MATERIAL_OMISSION:
        large = (m for m, size in zip(omitted, sizes, strict=False) if size > MATERIAL_OMISSION)
        names = tuple(table.variables(atom for monomial in large for atom in monomial))
        listed = ", ".join(map(repr, names[:6]))
        yield _Rejection(f"{name} also depends on {listed}", "Add that to it.", names)
    if sizes[len(omitted) :].max(initial=0) > MATERIAL_LOG_WEIGHT:
        worst = curved[int(sizes[len(omitted) :].argmax())]
        remedy = "Add that term to it."
        # A model may be linear in a mismeasured variable, unless it is multinomial.
        most_noisy_factors = 0 if len(model.levels) > 2 else 1
        if len(table.depending_on(worst, problem.noisy)) > most_noisy_factors:
            remedy = "That term cannot be corrected in a propensity model, so use CSGFormula."
        yield _Rejection(f"{name} also depends on {table.label(worst)}", remedy)
    if not model.levels:
        remedy = f"Use propensity=Balance({model.design.formula!r}), which assumes no distribution."
        if len(density_models(problem.weight_models, "propensity")) > 1:
            remedy = (
                "Use one Balance formula for all the exposures, which assumes no distribution. For "
                f"exposures at several times, model {name} on a scale where it is normal."
            )
        exact = [m for m in curved if not table.depending_on(m, problem.noisy)]
        features = [monomial for monomial in modelled if monomial] + exact
        worst_feature = _uneven(residual, features, rows) if features else None
        if worst_feature is not None:
            reason = f"the spread of {name} changes with {table.label(worst_feature)}"
            yield _Rejection(reason, remedy)
        for reason in _shapes(problem, residual, rows):
            yield _Rejection(reason, remedy)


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


def _mean_departures(
    problem: Problem,
    model: DensityModel,
    residual: Residual,
    added: list[Monomial],
    rows: CheckedRows,
) -> Array:
    """Return each added term's partial correlation with the true residual; 0 unless it is clear."""
    if not added:
        return np.zeros(0)
    modelled = list(dict.fromkeys([(), *model.design.basis.monomials]))
    values = rows.monomials(modelled + added)
    weights = rows.weights
    information = weights if not model.levels else weights * residual.variance
    fitted = projection(values[len(modelled) :], values[: len(modelled)], information)
    partial = np.hstack([-fitted, np.eye(len(added))])
    partialled = partial @ values
    terms = partialled * residual.values
    for name, covariance in zip(problem.noisy, residual.with_errors, strict=True):
        atom = problem.table.variable(name)
        if any(atom in monomial for monomial in modelled + added):
            up, down = (rows.monomials(modelled + added, atom, step) for step in (1e-4, -1e-4))
            terms -= covariance * (partial @ (up - down)) / 2e-4
    spread = partialled**2 @ weights
    is_new = spread > 1e-9 * (values[len(modelled) :] ** 2 @ weights)
    sizes = np.abs(terms @ weights) / np.sqrt(np.where(is_new, spread, np.inf))
    clear = rows.are_clear(terms, partialled**2 * residual.variance)
    return np.asarray(clear * sizes / np.sqrt(residual.true_variance))


def _uneven(residual: Residual, features: list[Monomial], rows: CheckedRows) -> Monomial | None:
    """Return the feature with which the residual's variance changes most, if that is material."""
    values = rows.monomials(features)
    weights = rows.weights
    values -= (values @ weights)[:, None]
    values /= np.sqrt(np.maximum(values**2 @ weights, 1e-12))[:, None]
    terms = values * (residual.values**2 - residual.variance)
    clear = rows.are_clear(terms, 2 * (values * residual.variance) ** 2)
    sizes = clear * np.abs(terms @ weights) / (np.sqrt(2) * residual.true_variance)
    return features[int(sizes.argmax())] if sizes.max() > MATERIAL_LOG_WEIGHT else None


def _shapes(problem: Problem, residual: Residual, rows: CheckedRows) -> Iterator[str]:
    """Describe any material skewness or kurtosis of the residual.

    Normal error adds nothing to a third or fourth cumulant, so these are the true residual's.

    A shape that the numerator shares cancels, so it matters only as far as the covariates explain.
    """
    e = residual.values
    v = residual.variance
    weights = rows.weights
    name = residual.exposure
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
            deviations = (terms - mean) * weights
            clustering = 1.0
            if rows.starts is not None:
                totals = np.add.reduceat(deviations, rows.starts)
                clustering = max(totals @ totals / (deviations @ deviations), 1.0)
            z = mean / np.sqrt(clustering * null * (v**order @ weights**2))
            if weights.min() < 0 and not rows.are_clear(terms).any():
                continue  # At a wrong level, a residual is not of the size that `null` assumes.
            if is_clearly_not_normal(order, z, 1 / (clustering * weights @ weights)):
                yield f"{name} is not normal given the covariates, with {shape} {size:.2g}"
