"""Whether the model for the true values fits the readings."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from csmodels.checks.rows import CheckedRows, projection
from csmodels.core.arrays import Array, bin_edges, length, symmetric_root
from csmodels.core.evidence import MATERIAL, reach
from csmodels.errors import Finding
from csmodels.formula.design import Design
from csmodels.measurement.latent.posterior import KEY, FittedModel, Posterior, ReadingEquations
from csmodels.parts.covariates import modifying_atoms

# Distributions are compared in overlapping bins, this many standard deviations apart. That is wide
# enough to pass over readings that were rounded.
_BIN_WIDTH = 0.4
# A misfit is large if this share of the readings would have to change bins. More error blurs a
# misfit and yet leans harder on the model, so the share falls as the error's own share rises.
_ERROR_SHARES, _LARGE_MISFITS = (0.1, 0.25), (0.04, 0.02)
# With less than this share of the variance in error, the model hardly matters.
_SLIGHT_ERROR = 0.02
_DRAWS_TO_CHECK, _DRAWS_TO_PLOT = 20_000, 400_000
# Not a seed that a user might choose: simulated covariates would then equal the draws.
_SEED = 0x5A1E_47C3_9B02
_HIGHEST_DEGREE = 8


def _simulated(model: FittedModel, checked: CheckedRows, n_draws: int) -> list[Array]:
    """Draw true values and readings from the model, each by (variable, draw, row).

    The draws are the same every time.
    """
    likelihood, cohort = model.likelihood, model.cohort
    rng = np.random.default_rng(_SEED)
    shape = len(likelihood.designs), max(n_draws // cohort.n_rows, 2)

    def in_rows(rows: slice) -> list[Array]:
        true, errors = rng.standard_normal((2, *shape, length(rows)))
        for j in range(len(true)):
            true[j] = likelihood.family(model.parameters, j, rows, true[0]).from_normal(true[j])
        true = np.array(
            [s.standardised(v) for s, v in zip(likelihood.grid.scales, true, strict=True)]
        )
        root = symmetric_root(cohort.noise.in_rows(rows))
        return [true, true + (root[:, :, None] * errors).sum(axis=1)]

    return checked.computed(in_rows, 8 * shape[0] * shape[1])


def _shares(values: Array, centres: Array, width: float) -> Array:
    """Each row's share in each triangular bin, by (bin, row), averaged over its draws."""
    return np.array([np.maximum(1 - np.abs(values - c) / width, 0).mean(axis=0) for c in centres])


def _is_clear_misfit(observed: Array, fitted: Array, scores: Array, checked: CheckedRows) -> bool:
    """Neyman's smooth test: polynomials in the readings' ranks among the model's draws.

    The fit has already matched whatever its `scores` explain, so that part is no noise.
    """
    ordered = np.sort(fitted, axis=None)

    def polynomials(values: Array) -> Array:
        ranks = 2 * np.searchsorted(ordered, values) / len(ordered) - 1
        return np.asarray(legendre.legvander(ranks, _HIGHEST_DEGREE).mean(axis=0).T[1:])

    gaps = polynomials(observed[None]) - polynomials(fitted)
    scores = scores - (scores @ checked.weights)[:, None]
    return bool(checked.are_clear(gaps - projection(gaps, scores, checked.weights) @ scores).any())


def _misplaced_share(observed: Array, fitted: Array, weights: Array) -> float:
    """The share of the readings that would have to change bins, beyond what chance explains."""
    low, lower, upper, high = np.quantile(observed, [0.005, 0.16, 0.84, 0.995])
    width = max(_BIN_WIDTH * (upper - lower) / 2, (high - low) / 40)
    centres = np.arange(low, high + width, width)
    gaps = _shares(observed[None], centres, width) - _shares(fitted, centres, width)
    squares = (gaps @ weights) ** 2 - gaps**2 @ weights**2
    return float(np.sqrt(np.maximum(squares, 0)).sum() / 2)


@dataclass
class CheckedModel:
    """A fitted model on the rows that are checked. Its checks share one pass over those rows."""

    model: FittedModel
    rows: CheckedRows

    @cached_property
    def terms_and_scores(self) -> tuple[Array, Array]:
        """The model's terms, and its scores without sampling weights, by (parameter, row)."""
        cohort, likelihood = self.model.cohort, self.model.likelihood
        equations = ReadingEquations(Posterior(self.model), cohort)
        terms, scores = self.rows.computed(
            lambda rows: [likelihood.rates(rows), equations.evaluate(rows, "scores").scores[KEY]],
            likelihood.width,
        )
        weights = np.where(self.rows.weights > 0, self.rows.of(cohort.sampling_weights), 1)
        return terms, scores / weights


def misfit(subject: CheckedModel, is_normal: bool) -> Iterator[Finding]:
    """Compare the readings with the model's, as they stand and about their fitted means."""
    model, checked = subject.model, subject.rows
    cohort = model.cohort
    drawn = _simulated(model, checked, _DRAWS_TO_CHECK)[1]
    terms, scores = subject.terms_and_scores
    such_as = "skew, two modes" if is_normal else "two modes"
    remedy = (
        "Leave out shape='normal'."
        if is_normal
        else "Add to the formula any variable that separates the groups, or leave out a group that "
        "is not exposed. A line or a polynomial needs no such model: fit it without latent."
    )
    for position, (name, fitted) in enumerate(zip(cohort.noise.variables, drawn, strict=True)):
        error_share = cohort.noise.average(cohort.sampling_weights)[position, position]
        if error_share < _SLIGHT_ERROR:
            continue
        observed = checked.of(cohort.table.standardised(name))
        means = (projection(observed[None], terms, checked.weights) @ terms)[0]
        worst = max(
            (
                _misplaced_share(observed - origin, fitted - origin, checked.weights)
                for origin in (0.0, means)
                if _is_clear_misfit(observed - origin, fitted - origin, scores, checked)
            ),
            default=0.0,
        )
        if worst > np.interp(error_share, _ERROR_SHARES, _LARGE_MISFITS):
            yield Finding(
                "latent-misfit",
                f"The model for the true values of {name!r} does not fit its readings: about "
                f"{worst:.0%} of them lie elsewhere than it predicts, as with {such_as} or a pile "
                "at one value. The correction may be biased.",
                f"See diagnostics().plot(which='readings'). {remedy}",
            )


def uneven_spread(subject: CheckedModel, design: Design) -> Iterator[Finding]:
    """Warn if the true values vary more at some values of a modifier than the model allows.

    Readings are then shrunk too far in one group and too little in another, which passes for an
    interaction. Without one in the `design`, the two mistakes all but cancel.
    """
    model, checked = subject.model, subject.rows
    cohort = model.cohort
    table = cohort.table
    noisy = cohort.noise.variables
    for position, name in enumerate(noisy):
        atoms = modifying_atoms(table, design, name)
        atoms = [atom for atom in atoms if not table.depending_on([atom], noisy)]
        if not atoms:
            continue
        terms, scores = subject.terms_and_scores
        in_spread = scores[model.likelihood.span(position, "log spread")]
        features = checked.monomials((atom,) for atom in atoms)
        features -= (features @ checked.weights)[:, None]
        products = features * in_spread
        slopes = products @ checked.weights / np.maximum(products**2 @ checked.weights, 1e-300)
        readings = checked.of(table.standardised(name))[None]
        residuals = (readings - projection(readings, terms, checked.weights) @ terms)[0]
        error = cohort.noise.average(cohort.sampling_weights)[position, position]
        # A slope is divided by the reliability, whose log moves with the log spread at this rate.
        rate = 2 * error / (residuals**2 @ checked.weights)
        changes = rate * np.abs(slopes) * reach(features) * checked.are_clear(products)
        if changes.max() > MATERIAL:
            modifier = table.variables([atoms[changes.argmax()]])[0]
            yield Finding(
                "latent-uneven-spread",
                f"The spread of the true {name!r} changes with {modifier!r} in a way that its "
                "model does not allow, so their interaction may be biased.",
                f"Fit each level or range of {modifier!r} by itself, with subset=. A line or a "
                "polynomial needs no such model: fit it without latent.",
            )


def distributions(model: FittedModel) -> dict[str, pd.DataFrame]:
    """Each variable's densities in its own units: observed and fitted readings, and true values."""
    cohort, checked, tables = model.cohort, CheckedRows(model.cohort), {}
    true, fitted = _simulated(model, checked, _DRAWS_TO_PLOT)
    for j, name in enumerate(cohort.noise.variables):
        atom = cohort.table.atoms[cohort.table.variable(name)]
        observed = checked.of(cohort.table.standardised(name))[None]
        low, high = np.quantile(np.vstack([observed, fitted[j]]), [0.002, 0.995])
        edges = bin_edges(np.sort(observed[0]), low, high, 40)
        columns = {}
        for label, values in {"observed": observed, "fitted": fitted[j], "true": true[j]}.items():
            weights = np.broadcast_to(checked.weights / len(values), values.shape)
            columns[label] = (
                np.histogram(values, edges, weights=weights)[0] / np.diff(edges) / atom.scale
            )
        centres = atom.centre + atom.scale * (edges[1:] + edges[:-1]) / 2
        tables[name] = pd.DataFrame(columns, pd.Index(centres, name=name))
    return tables
