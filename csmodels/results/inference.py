"""statsmodels' interface to the coefficients, for one fit or a pool."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing
from csmodels.estimation.uncertainty import Estimates
from csmodels.results.effects import Effects
from csmodels.results.intervals import (
    limits,
    p_values,
    t_statistics,
)
from csmodels.results.report import Report, Summary, Summary2


class Inference(Effects, LikelihoodModelResults):  # type: ignore[misc]
    """The inherited methods need unlabelled arrays and one df for all, so each is overridden."""

    scale = 1.0
    converged = True

    @property
    @abstractmethod
    def _working(self) -> tuple[Estimates, Array]:
        """The coefficients in a well-conditioned basis, and the map to the user's."""

    @abstractmethod
    def _report(self, alpha: float) -> Report: ...

    @cached_property
    def _coefficients(self) -> Estimates:
        estimates, to_user = self._working
        return estimates.linear(to_user)

    def _named(self, values: Array) -> pd.Series:
        return pd.Series(values, self.model.exog_names, copy=True)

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
        return self._named(p_values(t_statistics(self._coefficients), self._coefficients.df))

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
        return self._analysis.problem.n_rows

    @property
    def df_model(self) -> int:
        """The number of coefficients besides the intercept."""
        design = self._analysis.problem.design
        return len(design.names) - design.has_intercept

    @property
    def df_resid(self) -> int:
        """Clusters minus strata under a survey design; otherwise rows minus coefficients."""
        design_df = self._analysis.problem.units.design_df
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

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the lower and upper limit of each coefficient, in columns 0 and 1."""
        return pd.DataFrame(np.column_stack(limits(self._coefficients, alpha)), self.params.index)

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """Return the covariance of the coefficients, of some `column` of them, or of Rβ."""
        if r_matrix is not None:
            return self._constrained(r_matrix)[0].cov()
        names = self.model.exog_names
        cov = pd.DataFrame(self._coefficients.cov(), names, names, copy=True)
        if column is None:
            return cov
        by_name = all(isinstance(key, str) for key in np.atleast_1d(column).tolist())
        return (cov.loc if by_name else cov.iloc)[column, column]

    def _constrained(self, r_matrix: Any) -> tuple[Estimates, Array, Array]:
        """Return Rβ, R and q, for the hypothesis Rβ = q."""
        names, (estimates, to_user) = self.model.exog_names, self._working
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise CSModelsError(
                f"The hypothesis {r_matrix!r} cannot be read ({str(error).splitlines()[0]}). "
                f"Write it in the coefficients {listing(names, 12)}."
            ) from None
        if not (np.isfinite(constraint.coefs).all() and constraint.coefs.any(axis=1).all()):
            raise CSModelsError("Each hypothesis needs finite numbers that are not all 0.")
        return (
            estimates.linear(constraint.coefs @ to_user),
            constraint.coefs,
            constraint.constants[:, 0],
        )

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Test each of some linear hypotheses, such as ``"A + A:L = 0"``, as statsmodels does."""
        effect, _, null = self._constrained(r_matrix)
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
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        With t intervals it is an F test, on the smallest degrees of freedom of any hypothesis.
        """
        effect, coefs, null = self._constrained(r_matrix)
        estimates, to_user = self._working
        matrix, null = _orthonormal(coefs, to_user, null)
        tested, rank = estimates.linear(matrix), len(matrix)
        distance = tested.values - null
        cov = tested.joint_cov()
        if np.linalg.matrix_rank(cov, hermitian=True) < rank:
            raise CSModelsError(
                f"These {rank} hypotheses have a singular covariance, as they do when they "
                "outnumber the clusters. Test fewer at once."
            )
        chi2 = float(distance @ np.linalg.solve(cov, distance))
        statistic: Any = chi2 if scalar else np.array([[chi2]])
        if not (self.use_t if use_f is None else use_f):
            return ContrastResults(
                chi2=statistic,
                df_denom=rank,
                statistic=statistic,
                distribution="chi2",
                dist_args=(rank,),
            )
        df = float(effect.df.min()) if self.use_t else self.df_resid
        return ContrastResults(F=statistic / rank, df_denom=df, df_num=rank)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """`wald_test` as an F test."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, over all its columns, as statsmodels does."""
        terms, each = self._analysis.problem.design.terms, np.eye(len(self.model.exog_names))
        rows = {term.name: each[term.start : term.stop] for term in terms}
        constraints = [(name, r) for name, r in rows.items() if len(r) > 1 or not skip_single]
        for part in combine_terms or ():
            found = [matrix for name, matrix in rows.items() if part in name]
            if not found:
                raise CSModelsError(
                    f"No term contains {part!r}. The terms are {listing(rows, 12)}."
                )
            constraints.append((part, np.vstack(found)))
        constraints += extra_constraints or []
        columns = ["statistic", "pvalue", "df_constraint", *(["df_denom"] if self.use_t else [])]
        found_rows = []
        for _, matrix in constraints:
            test = self.wald_test(matrix)
            degrees = [test.df_num, test.df_denom] if self.use_t else [test.df_denom]
            found_rows.append([test.statistic, float(test.pvalue), *degrees])
        table = pd.DataFrame(found_rows, [name for name, _ in constraints], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        raise CSModelsError("t_test_pairwise is not supported. Use contrast() or t_test().")

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        letter, interval = "t" if self.use_t else "z", self.conf_int(alpha)
        table = {"coef": self.params, "std err": self.bse, letter: self.tvalues}
        if self.use_t:
            table["df"] = self.df_inference
        table[f"P>|{letter}|"] = self.pvalues
        return pd.DataFrame(
            {**table, f"[{alpha / 2:g}": interval[0], f"{1 - alpha / 2:g}]": interval[1]}
        )

    def _titled(self, alpha: float, title: str | None) -> Report:
        report = self._report(arguments.proportion("alpha", alpha))
        return report if title is None else replace(report, title=title)

    def summary(self, *, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Describe the model, the error and the coefficients, as text, HTML or LaTeX."""
        return Summary(self._titled(alpha, title))

    def summary2(self, *, alpha: float = 0.05, title: str | None = None) -> Summary2:
        """As `summary`, with ``.tables`` as DataFrames of numbers."""
        return Summary2(self._titled(alpha, title))


def _orthonormal(coefs: Array, to_user: Array, null: Array) -> tuple[Array, Array]:
    """Restate a hypothesis in the working basis, with a well-conditioned covariance.

    Gram–Schmidt from the sparsest row up keeps the exact zeros of a triangular basis. An SVD would
    fill them, and lose every digit for a polynomial far from the origin.
    """
    scaled = coefs / np.linalg.norm(coefs, axis=1, keepdims=True)
    order = linalg.qr(scaled.T, mode="r", pivoting=True)[1]
    rows = np.column_stack([coefs @ to_user, null])[order[: np.linalg.matrix_rank(scaled)]]
    rows = rows[np.argsort(np.count_nonzero(rows[:, :-1], axis=1), kind="stable")]
    for position, row in enumerate(rows):
        for earlier in (*rows[:position], *rows[:position]):
            row -= (row[:-1] @ earlier[:-1]) * earlier
        row /= np.linalg.norm(row[:-1])
    return rows[:, :-1], rows[:, -1]
