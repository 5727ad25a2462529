"""statsmodels' interface to the coefficients, for one fit or a pool."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.estimates import Estimates, Tabulated
from csmodels.errors import CSModelsError, Finding, listing, warn
from csmodels.fitting.spec import ModelSpec
from csmodels.results.hypotheses import (
    as_statsmodels,
    in_order,
    orthonormal,
    read_hypothesis,
    warn_of_few_replicates,
)
from csmodels.results.intervals import (
    contrast_columns,
    limits,
    p_values,
    t_statistics,
)
from csmodels.results.ratios import NAIVE, Fits, RatioRows, ratio_notes, ratios_of
from csmodels.results.reports.description import levels_among_ratios, ratio_name
from csmodels.results.reports.ratio_table import RatioTable
from csmodels.results.reports.summary import Report, Summary, Summary2, as_text


class Inference(ABC, LikelihoodModelResults, ResultsWrapper):  # type: ignore[misc]
    """The methods of a result that concern its coefficients.

    Those that statsmodels offers need unlabelled arrays and one df for all, so each is overridden.
    """

    scale = 1.0
    converged = True
    # Stargazer takes only a ResultsWrapper. These results have their own labels, and wrap nothing.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    @property
    @abstractmethod
    def _spec(self) -> ModelSpec: ...

    @property
    @abstractmethod
    def _working(self) -> tuple[Estimates, Array]:
        """The coefficients in a well-conditioned basis, and the map to the user's."""

    @property
    @abstractmethod
    def _n_boot(self) -> int | None:
        """The number of bootstrap replicates behind the covariance, if it has any."""

    @abstractmethod
    def _report(self, alpha: float) -> Report: ...

    @abstractmethod
    def _beside_naive(self) -> Fits:
        """Return the naive coefficients, if any error is corrected, and then this fit's."""

    @cached_property
    def _coefficients(self) -> Estimates:
        estimates, to_user = self._working
        return estimates.linear(to_user)

    def _named(self, values: Array) -> pd.Series:
        return pd.Series(values, self._index.view(), copy=True)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.model.exog_names)

    @property
    def params(self) -> pd.Series:
        """The coefficients of the outcome model, or of the marginal structural model."""
        return self._named(self._coefficients.values)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._named(self._coefficients.se)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self._named(t_statistics(self._coefficients))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        return self._named(p_values(self._coefficients))

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t interval; infinite for a normal one."""
        return self._named(self._coefficients.df)

    @property
    def use_t(self) -> bool:
        """Whether intervals use the t distribution."""
        return bool(np.isfinite(self._coefficients.df).all())

    @property
    def nobs(self) -> int:
        """The number of analysed rows."""
        return self._spec.problem.recorded.n_rows

    @property
    def df_model(self) -> int:
        """The number of coefficients besides the intercept."""
        design = self._spec.problem.design
        return len(design.names) - design.has_intercept

    @property
    def df_resid(self) -> int:
        """Clusters minus strata under a survey design; otherwise rows minus coefficients."""
        design_df = self._spec.problem.recorded.units.design_df
        return int(design_df) if np.isfinite(design_df) else self.nobs - len(self.model.exog_names)

    def _no_likelihood(self) -> float:
        raise AttributeError(
            "A corrected score has no likelihood, so there is no llf, aic or bic. Compare nested "
            "models with wald_test."
        )

    llf = aic = bic = property(_no_likelihood)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params()

    @property
    def _results(self) -> SimpleNamespace:
        """What statsmodels' wrappers hold, where ``sm.MICE`` looks for unlabelled arrays."""
        estimates = self._coefficients
        return SimpleNamespace(params=estimates.values.copy(), cov_params=estimates.cov, scale=1.0)

    @property
    def fittedvalues(self) -> pd.Series:
        """The model's mean in each analysed row, at its measured values."""
        return self.predict()

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Return the two limits of each coefficient, or of `cols`, in columns 0 and 1."""
        table = pd.DataFrame(np.column_stack(limits(self._coefficients, alpha)), self.params.index)
        return table if cols is None else table.iloc[self._positions(np.atleast_1d(cols))]

    def _positions(self, keys: Any) -> Any:
        names = self.model.exog_names
        positions = pd.Series(range(len(names)), names)
        by_name = all(isinstance(key, str) for key in np.atleast_1d(keys).tolist())
        try:
            return np.asarray((positions.loc if by_name else positions.iloc)[keys])[()]
        except (KeyError, IndexError, TypeError, ValueError):
            raise CSModelsError(
                f"{keys!r} are not the names or positions of coefficients. Choose from "
                f"{listing(names, 12)}."
            ) from None

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, of some `column` of them, or of Rβ.

        As in statsmodels, `scale` multiplies it, `cov_p` replaces it, and `other` is a second R.
        """
        if (r_matrix is not None and column is not None) or (
            r_matrix is None and other is not None
        ):
            raise CSModelsError("Pass either column, or r_matrix with or without other.")
        names = self.model.exog_names
        estimates, to_user = self._with_covariance(cov_p)
        scale = 1.0 if scale is None or cov_p is not None else scale
        if r_matrix is not None:
            first, second = (
                read_hypothesis(r, names)[0]
                for r in (r_matrix, r_matrix if other is None else other)
            )
            cov = estimates.linear(np.vstack([first, second]) @ to_user).cov()
            return scale * cov[: len(first), len(first) :]
        cov = pd.DataFrame(scale * estimates.linear(to_user).cov(), names, names)
        return cov if column is None else cov.iloc[(self._positions(column),) * 2]

    def _with_covariance(self, cov_p: Any) -> tuple[Estimates, Array]:
        if cov_p is None:
            return self._working
        names = self.model.exog_names
        coefficients = self._coefficients
        if isinstance(cov_p, pd.DataFrame) and not pd.api.types.is_integer_dtype(cov_p.columns):
            cov_p = in_order(in_order(cov_p, names, "cov_p").T, names, "cov_p").T
        cov = np.asarray(cov_p, dtype=float)
        if cov.shape != (len(names),) * 2 or not np.isfinite(cov).all():
            raise CSModelsError(f"cov_p must be a finite matrix for all {len(names)} coefficients.")
        return Tabulated(coefficients.values, cov, coefficients.df), np.eye(len(names))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses, such as ``"A + A:L = 0"``, as statsmodels does.

        A Series or a DataFrame of multipliers is read by its labels.
        """
        coefs, null = read_hypothesis(r_matrix, self.model.exog_names)
        estimates, to_user = self._with_covariance(cov_p)
        effect = estimates.linear(coefs @ to_user)
        t = (effect.values - null) / effect.se
        if not (self.use_t if use_t is None else use_t):
            return ContrastResults(
                effect=effect.values, statistic=t, sd=effect.se, distribution="norm"
            )
        df = effect.df if self.use_t else np.full(len(t), self.df_resid)
        return ContrastResults(
            effect=effect.values, t=t, sd=effect.se, df_denom=df if len(df) > 1 else df[0]
        )

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: None = None,
        use_f: bool | None = None,
        df_constraints: None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        With t intervals it is Hotelling's F test, which allows for the few degrees of freedom of
        the covariance. `invcov` and `df_constraints` are statsmodels', and must stay None.
        """
        if invcov is not None or df_constraints is not None:
            raise CSModelsError(
                "invcov and df_constraints are not supported. Pass cov_p; redundant hypotheses "
                "are counted for you."
            )
        coefs, null = read_hypothesis(r_matrix, self.model.exog_names)
        estimates, to_user = self._with_covariance(cov_p)
        matrix, null = orthonormal(coefs, to_user, null)
        test = estimates.linear(matrix).joint_test(null)
        if cov_p is None:
            warn_of_few_replicates(test.rank, self._n_boot)
        df = test.df if self.use_t else self.df_resid
        is_f = self.use_t if use_f is None else use_f
        return as_statsmodels(test, df if is_f else None, 1.0 if scalar else np.ones((1, 1)))

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: None = None) -> ContrastResults:
        """`wald_test` as an F test."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: str | Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, over all its columns, as statsmodels does.

        Each of `combine_terms` adds a test of all the terms whose names contain it.
        """
        terms = self._spec.problem.design.terms
        identity = np.eye(len(self.model.exog_names))
        rows = {term.name: identity[term.start : term.stop] for term in terms}
        constraints = [(name, r) for name, r in rows.items() if len(r) > 1 or not skip_single]
        for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            constraints.append((part, np.vstack([rows[name] for name in self._terms_with(part)])))
        return self._tests([*constraints, *(extra_constraints or [])])

    def nonlinearity_test(self) -> WaldTestResults:
        """For each variable that curves, as in ``smooth`` or ``poly``, test that it does not.

        A second row tests all the terms that hold it. Both include its interactions.
        """
        self._spec.require_formula("nonlinearity_test()")
        design = self._spec.problem.design
        table = self._spec.problem.table
        by_monomial = design.basis.expand(design.basis.to_working)
        constraints = []
        for name in table.variables(design.basis.atoms):
            atoms_by_monomial = [
                [table.atoms[n] for n in table.depending_on(m, [name])]
                for m in design.basis.monomials
            ]
            is_curved = [
                len(atoms) > 1 or any(a.entire for a in atoms) for atoms in atoms_by_monomial
            ]
            if any(is_curved) and all(
                a.is_variable or a.entire for atoms in atoms_by_monomial for a in atoms
            ):
                constraints.append((f"{name}: non-linearity", by_monomial[is_curved]))
                constraints.append(
                    (f"{name}: any effect", by_monomial[list(map(bool, atoms_by_monomial))])
                )
        if not constraints:
            raise CSModelsError(
                "No variable enters through smooth(), poly() or powers, so there is nothing to "
                "test. Add such a term."
            )
        return self._tests(constraints)

    def _tests(self, constraints: list[tuple[str, Any]]) -> WaldTestResults:
        columns = ["statistic", "pvalue", "df_constraint", *(["df_denom"] if self.use_t else [])]
        rows = []
        for _, matrix in constraints:
            test = self.wald_test(matrix)
            degrees = [test.df_num, test.df_denom] if self.use_t else [test.df_denom]
            rows.append([test.statistic, float(test.pvalue), *degrees])
        table = pd.DataFrame(rows, [name for name, _ in constraints], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _terms_with(self, part: str) -> list[str]:
        problem = self._spec.problem
        names = [term.name for term in problem.design.terms]
        matching = [name for name in names if part in name]
        if not matching:
            raise CSModelsError(f"No term contains {part!r}. The terms are {listing(names, 12)}.")
        of_variable = problem.design.terms_involving(problem.table, [part])
        strays = [name for name in matching if name not in of_variable]
        if of_variable and strays:
            warn(
                Finding(
                    "terms-by-name",
                    f"combine_terms matches names as text, so the test of {part!r} also includes "
                    f"{listing(strays)}.",
                    "For that variable alone, pass its terms to wald_test.",
                )
            )
        return matching

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[Any] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels, with adjusted p-values, as statsmodels does."""
        self._spec.require_formula("t_test_pairwise()")
        design = self._spec.problem.design
        table = self._spec.problem.table
        factors = {
            term.name: term
            for term in design.terms
            if len({table.atoms[n].source for n in term.atoms}) == 1
            and all(table.atoms[n].coding is not None for n in term.atoms)
        }
        term = factors[arguments.choice("term_name", term_name, factors)]
        levels = table.levels[table.atoms[term.atoms[0]].source]
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise CSModelsError(f"factor_labels needs one label for each of {listing(levels)}.")
        labels = levels if factor_labels is None else factor_labels
        codings: dict[tuple[int, ...], Any] = {(n,): table.atoms[n].coding for n in term.atoms}
        by_monomial = [codings.get(m, np.zeros(len(levels))) for m in design.basis.monomials]
        by_level = design.basis.reduce(np.array(by_monomial)).T @ design.basis.to_working
        pairs = list(combinations(range(len(levels)), 2))
        contrasts = np.array([by_level[j] - by_level[i] for i, j in pairs])
        names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
        frame = t_test_multi(self, contrasts, method, alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=by_level[:, term.start : term.stop],
        )

    def summary_frame(self, alpha: float = 0.05, eform: bool = False) -> pd.DataFrame:
        """Return a row for each coefficient, with the columns of `contrast`.

        `eform` gives their exponentials, under a log or logit link. ``columns.name`` then says
        which ratio that is. As in `contrast`, ``std_err`` is on the ratio's own scale.
        """
        name = ratio_name(self._spec) if arguments.flag("eform", eform) else None
        columns = contrast_columns(self._coefficients, "ratio" if eform else "difference", alpha)
        return pd.DataFrame(columns, self.params.index).rename_axis(columns=name)

    def ratio_table(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        per: Mapping[str, float] | None = None,
        labels: Mapping[Any, str] | None = None,
        transform: Mapping[str, Callable[[Any], Any]] | None = None,
        alpha: float = 0.05,
        digits: int | None = None,
    ) -> RatioTable:
        """Lay out the odds, risk, rate or hazard ratios for a paper, beside the naive ones.

        Each compares two values of one variable, given the others. A variable in an interaction has
        its ratios at each level of the other, or at its median.

        Parameters
        ----------
        variables : str or list of str, optional
            Those to show, in order. By default all, with the exposures first.
        at : mapping, optional
            Values to compare, with the reference first, as in ``{"sbp": [120, 140, 160]}``. By
            default a factor shows its levels, and a curve five quantiles against the median.
        per : mapping, optional
            The step of a variable that enters as a straight line, as in ``{"age": 5}``. By default,
            the largest power of 10 within two standard deviations. A log is shown per doubling.
        labels : mapping, optional
            Words for a variable, or for a level, as in ``{"male": "Sex", ("male", 0): "Female"}``.
        transform : mapping, optional
            Shows a variable in its own units, as ``{"log_hdl": np.exp}`` does. `at` stays in the
            model's units.
        alpha : float
            One minus the confidence level.
        digits : int, optional
            The decimals. By default two, or as many as tell an estimate from its limits.
        """
        name = ratio_name(self._spec, "ratio_table()")
        alpha = arguments.proportion("alpha", alpha)
        digits = None if digits is None else arguments.count("digits", digits, 0)
        fits = self._beside_naive()
        rows, multipliers = RatioRows(self._spec, variables, at, per, labels, transform).contrasts()
        ratios = {
            label: ratios_of(fit, multipliers, rows, alpha)
            for label, fit in fits.coefficients.items()
        }
        if NAIVE in ratios:
            ratios[NAIVE].loc[~rows["has_naive"]] = np.nan
        notes = ratio_notes(self._spec, labels or {}, fits)
        return RatioTable(rows, ratios, name.capitalize(), notes, alpha, digits)

    def _as_ratios(self, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
        ratios = self.summary_frame(alpha, eform=True)
        table = table.copy()
        names = ["coef", "std err", *_limit_names(alpha)]
        table[names] = ratios.drop(columns="pvalue").to_numpy()
        return table.rename(columns={"coef": ratios.columns.name})

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        letter = "t" if self.use_t else "z"
        interval = self.conf_int(alpha)
        table = {"coef": self.params, "std err": self.bse, letter: self.tvalues}
        if self.use_t:
            table["df"] = self.df_inference
        table[f"P>|{letter}|"] = self.pvalues
        return pd.DataFrame(
            table | {name: interval[j] for j, name in enumerate(_limit_names(alpha))}
        )

    def _further_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        problem = self._spec.problem
        tables = {}
        # With no intercept to give a level, ratios are all that the coefficients mean.
        if problem.outcome.has_baseline and problem.design.names:
            table = self._as_ratios(self._coefficient_table(alpha), alpha)
            tables[_heading(table)] = table.iloc[:, [0, -2, -1]]
        if problem.table.splines:
            with contextlib.suppress(CSModelsError):
                tables["Tests of shape"] = self.nonlinearity_test().table
        return tables

    def _relabelled(self, yname: Any, xname: Any, title: Any, alpha: float, eform: Any) -> Report:
        report = self._report(arguments.proportion("alpha", alpha))
        facts = dict(report.facts)
        tables = dict(report.tables)
        if yname is not None:
            facts["Outcome"] = str(yname)
        if xname is not None:
            if isinstance(xname, str) or len(xname) != len(self.params):
                raise CSModelsError(
                    f"xname must list {len(self.params)} names, one per coefficient."
                )
            for name in tables.keys() - {"Tests of shape", "Measurement error"}:
                tables[name] = tables[name].set_axis(list(xname))
        notes = list(report.notes)
        if arguments.flag("eform", eform):
            ratios = self._as_ratios(tables.pop("Coefficients"), alpha)
            tables.pop(_heading(ratios), None)
            tables = {_heading(ratios): ratios, **tables}
            notes += levels_among_ratios(self._spec)
        return Report(report.title if title is None else title, facts, tables, notes)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        eform: bool = False,
    ) -> Summary:
        """Describe the model, the error and the coefficients, as text, HTML or LaTeX.

        `yname` and `xname` rename the outcome and the coefficients. `eform` shows odds, risk, rate
        or hazard ratios in their place.
        """
        return Summary(self._relabelled(yname, xname, title, alpha, eform))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
        *,
        eform: bool = False,
    ) -> Summary2:
        """As `summary`, with ``.tables`` as DataFrames of numbers."""
        return Summary2(self._relabelled(yname, xname, title, alpha, eform), float_format)

    def _with_coefficients(self, heading: str) -> str:
        return f"{heading}\n{as_text(self._coefficient_table(0.05))}"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _heading(ratios: pd.DataFrame) -> str:
    return str(ratios.columns[0]).replace("ratio", "ratios").capitalize()


def _limit_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
