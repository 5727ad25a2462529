"""The diagnostics of a fit, as a summary and as a figure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from csmodels.core.covariance import Linearisation
from csmodels.core.nodes import MonteCarlo
from csmodels.errors import CSModelsError
from csmodels.fitting.fit import correct
from csmodels.fitting.solve import Solution
from csmodels.parts.outcome import OUTCOME
from csmodels.results.diagnostics import plots, tables
from csmodels.results.diagnostics.balance import balance
from csmodels.results.means import average
from csmodels.results.reports import plotting
from csmodels.results.reports.summary import Report, Summarised, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from csmodels.results.results import CSResults

_SHOWN_PAIRS = 12
_SHOWN_ROWS = 5
_SHOWN_EFFECTS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Summarised):
    """Checks of a fit. ``results.diagnostics()`` makes it.

    Attributes
    ----------
    weights : Series or None
        Quantiles and mean of the corrected weights, the effective sample size, and the largest
        row's share of the total weight. They include any weights for ``dropout``, and the quantiles
        are those of rows with an outcome. None for the g-formula without that.
    positivity : DataFrame
        For a continuous exposure, the share of its true variance that the propensity model leaves
        unexplained. For a discrete one, each level's least fitted probability.
    balance : DataFrame
        The correlation of each true exposure with each covariate, before and after weighting.
        With a ``numerator``, it is the partial correlation given the numerator's terms.
    square_balance : DataFrame
        The same for the square of each continuous exposure, about its mean.
    propensity_residuals : dict of DataFrame
        For each normal propensity model, the rows' fitted values, standardised residuals and
        leverages. The residuals include the measurement error.
    goodness_of_fit : DataFrame
        Score tests of the outcome model: that the corrected residual has mean 0 in groups of
        predicted mean, and that no higher power of an exposure is needed.
    groups : DataFrame
        The observed and expected mean outcome in those groups.
    influence : DataFrame
        Every row, the most influential first: its squared distance on all the coefficients, and
        the one that it moves most, in standard errors.
    monte_carlo_error : DataFrame or None
        For a Monte Carlo fit, the standard deviation of each estimate over seeds.
    proportional_hazards : DataFrame or None
        For a Cox model, corrected score tests that each term's effect does not drift with the rank
        of time.
    schoenfeld : DataFrame or None
        Its corrected Schoenfeld residuals at each event time, scaled to estimate each coefficient
        then.
    true_values : dict of DataFrame or None
        Under ``latent``, for each mismeasured variable: the densities of its observed readings, of
        the readings that the model predicts, and of the true values that it implies.
    """

    weights: pd.Series | None
    positivity: pd.DataFrame
    balance: pd.DataFrame
    propensity_residuals: dict[str, pd.DataFrame]
    goodness_of_fit: pd.DataFrame
    groups: pd.DataFrame
    influence: pd.DataFrame
    monte_carlo_error: pd.DataFrame | None
    _formula: str
    _outcome: str
    _notes: list[str]
    square_balance: pd.DataFrame | None = None
    proportional_hazards: pd.DataFrame | None = None
    schoenfeld: pd.DataFrame | None = None
    _shown_effects: tuple[tuple[str, float], ...] = ()
    _indicator_sds: pd.DataFrame | None = None
    true_values: dict[str, pd.DataFrame] | None = None

    @classmethod
    def _of(cls, results: CSResults, at: Any) -> Diagnostics:
        spec = results._spec
        options = results._options
        solution = correct(spec.problem, replace(options, start=results._fit.coefficients)).solution
        notes = list(map(str, results._findings()))
        monte_carlo = None
        if not options.correction.solves_corrected_equations:
            notes.append(f"These checks take the {options.correction.stand_ins} values as true.")
        with np.errstate(all="ignore"):
            linearisation = Linearisation(solution, solution.cohort.row_units)
            if solution.function.rule.is_random:
                monte_carlo = _monte_carlo_error(results, at, solution, linearisation)
            of_parts = {
                name: table
                for part in solution.problem.parts
                for name, table in part.diagnostic_tables(solution).items()
            }
            correlations, of_squares, indicator_sds = balance(spec, solution)
            tests, groups = tables.goodness_of_fit(spec, solution)
            influence = linearisation.influence("sandwich", [OUTCOME])
            return cls(
                weights=tables.weight_summary(solution) if spec.problem.weight_models else None,
                positivity=tables.positivity(solution),
                balance=correlations,
                propensity_residuals=tables.propensity_residuals(spec, solution),
                goodness_of_fit=tests,
                groups=groups,
                influence=tables.influence(spec, solution, influence),
                monte_carlo_error=monte_carlo,
                _formula=results.model.formula,
                _outcome=results.model.endog_names,
                _notes=notes,
                square_balance=of_squares,
                _shown_effects=_exposure_effects(results) if "schoenfeld" in of_parts else (),
                _indicator_sds=indicator_sds,
                **of_parts,
            )

    def _largest_imbalances(self) -> pd.DataFrame:
        balance = pd.concat(
            [t for t in (self.balance, self.square_balance) if t is not None and len(t)]
            or [self.balance]
        )
        labels = [f"{a} with {b}" for a, b in balance[["exposure", "covariate"]].to_numpy()]
        values = balance.iloc[:, 2:].set_axis(labels)
        if self._indicator_sds is not None:
            # A rare treatment has a small correlation with anything, however unlike its arms are.
            values /= self._indicator_sds.reindex(balance["exposure"]).fillna(1.0).to_numpy()
        sizes = values.abs().fillna(0).to_numpy()
        order = np.argsort(-sizes.max(axis=1, initial=0), kind="stable")
        worst_left = np.argsort(-sizes[:, -1], kind="stable")[: _SHOWN_PAIRS // 2]
        shown = pd.unique(np.concatenate([worst_left, order]))[:_SHOWN_PAIRS]
        return values.iloc[order[np.isin(order, shown)]]

    @property
    def _has_indicators(self) -> bool:
        return self._indicator_sds is not None and len(self._indicator_sds) > 0

    def summary(self) -> Summary:
        """Show the tables, with the largest imbalances and the most influential rows."""
        facts = {"Model": self._formula, "Rows": f"{len(self.influence):,}"}
        notes = list(self._notes)
        shown = {}
        if self.weights is not None:
            facts["Effective sample size"] = f"{self.weights['effective sample size']:,.1f}"
            facts["Largest share of weight"] = f"{self.weights['largest share']:.2%}"
            shown["Stabilised weights"] = self.weights.iloc[:-2].to_frame("").T
        shown["Positivity"] = self.positivity
        heading = "Exposure-covariate correlations, corrected for error"
        if self._has_indicators:
            heading = "Balance: standardised differences for categories, otherwise correlations"
        shown[heading] = self._largest_imbalances()
        shown["Goodness of fit of the outcome model"] = self.goodness_of_fit
        if self.proportional_hazards is not None:
            shown["Proportional hazards"] = self.proportional_hazards
        if self.influence["distance"].any():
            shown["Most influential rows"] = self.influence.head(_SHOWN_ROWS)
        if self.monte_carlo_error is not None:
            shown["Monte Carlo error"] = self.monte_carlo_error
        if self.balance.iloc[:, 2:].isna().to_numpy().any():
            notes.append("A blank correlation has a corrected variance that is not positive.")
        filled = {title: table for title, table in shown.items() if not table.empty}
        return Summary(Report("Diagnostics", facts, filled, notes))

    def plot(self, ax: Any = None, *, which: str | list[str] | None = None) -> Figure:
        """Draw the checks that apply to this fit, and return the figure.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each panel.
        which : str or list of str, optional
            Some of "weights", "balance", "fit", "influence", for a Cox model "hazards", under
            ``latent`` "readings", and for each normal propensity model "residuals", "qq", "scale"
            and "leverage". By default, all that apply.
        """
        available: list[tuple[str, Callable[[Axes], None]]] = []
        if self.weights is not None:
            size = self.weights["effective sample size"]
            available.append(("weights", partial(plots.weights, self.influence["ip_weight"], size)))
        if not self.balance.empty:
            measure = "Correlation, corrected for error"
            if self._has_indicators:
                is_mixed = self.square_balance is not None and not self.square_balance.empty
                measure = "Standardised difference" + (
                    ",\nor correlation for a dose" if is_mixed else ""
                )
            shown = self._largest_imbalances()
            n_pairs = sum(len(t) for t in (self.balance, self.square_balance) if t is not None)
            title = "Balance" + (
                f": {len(shown)} largest of {n_pairs}" if len(shown) < n_pairs else ""
            )
            available.append(("balance", partial(plots.love, shown, measure, title=title)))
        if len(self.groups) > 1:
            available.append(
                (
                    "fit",
                    partial(
                        plots.fit,
                        self.groups,
                        self._outcome if self.schoenfeld is None else "events",
                    ),
                )
            )
        if self.influence["distance"].any():
            available.append(("influence", partial(plots.influence, self.influence)))
        for name, value in self._shown_effects:
            assert self.schoenfeld is not None
            available.append(("hazards", partial(plots.schoenfeld, self.schoenfeld[name], value)))
        for table in (self.true_values or {}).values():
            available.append(("readings", partial(plots.readings, table)))
        for name, table in self.propensity_residuals.items():
            available += plots.of_propensity(name, table)
        return plots.draw(available, ax, which)


def _exposure_effects(results: CSResults) -> tuple[tuple[str, float], ...]:
    """The first few coefficients of the exposures, by name."""
    problem = results._spec.problem
    moving = problem.design.terms_involving(problem.table, problem.exposures)
    terms = (term for term in problem.design.terms if term.name in moving)
    effects = [pair for t in terms for pair in results.params.iloc[t.start : t.stop].items()]
    return tuple(effects[:_SHOWN_EFFECTS])


def _monte_carlo_error(
    results: CSResults, at: Any, solution: Solution, linearisation: Linearisation
) -> pd.DataFrame:
    """Tabulate the Monte Carlo error of the coefficients, and of the curve at any doses `at`.

    Two independent sets of draws differ, row by row, with twice the Monte Carlo variance.
    """
    labels = list(results.params.index)
    se = results.bse.to_numpy()
    gradient = results._working[1]
    function = solution.function
    outcome_block = solution.slices[OUTCOME]
    if at is not None:
        if "mean" not in solution.problem.outcome.measures:
            raise CSModelsError(
                "A Cox fit has Monte Carlo errors for its coefficients only. Leave at out."
            )
        grid = results._grid(at)
        labels += [f"mean at {plotting.settings(d, False)}" for d in grid.frame.to_dict("records")]
        se = np.append(se, results._means(grid, None)[1].se)
        estimand = grid.estimand(results._analysed_spec.problem, results._fit.points, {})
        totals, _, slopes = average(results, estimand).means(
            solution.cohort, function.coefficients, True
        )
        gradient = np.vstack([gradient, slopes / totals[0]])
    rule = cast(MonteCarlo, function.rule)
    other = function.on(solution.weighting, replace(rule, seed=rule.seed + 1))
    variance = 0 * se
    for rows in solution.cohort.blocks(function.width):
        first, second = (f.evaluate(rows, "scores").scores[OUTCOME] for f in (function, other))
        differences = (
            gradient @ linearisation.inverse[outcome_block, outcome_block] @ (first - second)
        )
        variance += (differences**2).sum(axis=1) / 2
    needed = np.ceil(rule.draws * variance / (0.02 * se) ** 2).astype(int)
    columns = {"std_err": se, "mc_error": np.sqrt(variance), "n_draws for 2% of std_err": needed}
    return pd.DataFrame(columns, labels)
