"""The results of one fit, with the further analyses that start from it."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from csmodels import arguments
from csmodels.errors import CSModelsError
from csmodels.models import levels
from csmodels.outcomes.cox import Cox
from csmodels.progress import task
from csmodels.results.diagnostics.overview import Diagnostics
from csmodels.results.doses import Grid
from csmodels.results.refits.comparison import Comparison
from csmodels.results.refits.sensitivity import Sensitivity
from csmodels.results.results import SingleFit


class CSResults(SingleFit):
    """What ``fit`` returns. It is a statsmodels ``LikelihoodModelResults``.

    Attributes
    ----------
    converged : bool
        Always True, because a fit that fails raises an error instead.
    """

    def sensitivity(
        self,
        error_fraction: Sequence[float] | None = None,
        at: Any = None,
        *,
        reliability: Sequence[float] | None = None,
        me_cov: Sequence[Any] | None = None,
        variables: str | Sequence[str] | None = None,
        slope: Sequence[float] | None = None,
        sensitivity: Any = None,
        specificity: Any = None,
        misclassified: Sequence[Any] | None = None,
        time: Any = None,
        measure: str | None = None,
        progress: bool | None = None,
    ) -> Sensitivity:
        """Fit again under other amounts of error, listed in one of several ways.

        Parameters
        ----------
        error_fraction : sequence of float, optional
            Error variances, as fractions of the unweighted variance among the analysed rows.
            By default 0, 1/8, 3/16 and 1/4. Error correlations are kept, and every error is taken
            as known.
        at : mapping or DataFrame, optional
            The doses, as in `dose_response`.
        reliability : sequence of float, optional
            In place of `error_fraction`, reliabilities as ``ErrorCovariance.from_reliability``
            reads them.
        me_cov : sequence, optional
            In place of `error_fraction`, a list of values of the model's ``me_cov`` argument.
        variables : str or list of str, optional
            Whose error is set. By default the exposures that have error, or if none has, the
            continuous ones in ``me_cov``; for `sensitivity`, the one misclassified variable.
        slope : sequence of float, optional
            Bias slopes: how far the measured value rises for each unit of the true one. The
            variable keeps its mean, and its readings their error variance.
        sensitivity, specificity : number or sequence of float, optional
            Those of a binary variable. Each position is one level, and one that is left out stays
            as it was fitted.
        misclassified : sequence, optional
            A list of values of the model's ``misclassified`` argument.
        time, measure : optional
            For a Cox model, as in `dose_response`. Without either, the curves are hazard ratios.
        progress : bool, optional
            Show a progress bar if this is slow. By default, as in ``fit``.
        """
        self._require_data("sensitivity()")
        base, accuracy = self._spec, specificity if sensitivity is None else sensitivity
        ways = [error_fraction, reliability, slope, accuracy, me_cov, misclassified]
        if sum(way is not None for way in ways) > 1 or (
            variables is not None and any(w is not None for w in ways[4:])
        ):
            raise CSModelsError(
                "Pass either me_cov or misclassified alone, or one of error_fraction, reliability, "
                "slope, and sensitivity with specificity, with any variables."
            )
        if me_cov is not None:
            found = levels.over_covariances(base, me_cov)
        elif misclassified is not None:
            found = levels.over_matrices(base, misclassified)
        elif accuracy is not None:
            found = levels.over_accuracies(base, sensitivity, specificity, variables)
        elif reliability is not None:
            found = levels.over_reliabilities(base, reliability, variables)
        elif slope is not None:
            found = levels.over_slopes(base, slope, variables)
        else:
            fractions = levels.FRACTIONS if error_fraction is None else error_fraction
            found = levels.over_fractions(base, fractions, variables)
        with self._task("Sensitivity", progress):
            return Sensitivity._over(self, found, self._refit_grid(at, time, measure))

    def compare(
        self,
        at: Any = None,
        *,
        n_draws: int = 100,
        rng: Any = None,
        time: Any = None,
        measure: str | None = None,
        progress: bool | None = None,
    ) -> Comparison:
        """Fit the same model under each of the four corrections.

        `at` gives the doses of the curves. `n_draws` and `rng` are for SIMEX, which without `rng`
        takes its seed from the fit. The other arguments are those of `sensitivity`.
        """
        self._require_data("compare()")
        seed = self._options.seed if rng is None else arguments.seed(rng)
        grid = self._refit_grid(at, time, measure)
        with self._task("Comparing", progress):
            return Comparison._of(self, grid, arguments.count("n_draws", n_draws, 2), seed)

    def _task(self, label: str, progress: Any = None) -> AbstractContextManager[None]:
        shown = self._options.progress if progress is None else arguments.flag("progress", progress)
        return task(label, shown)

    def _refit_grid(self, at: Any, time: Any, measure: Any) -> Grid:
        is_bare = isinstance(self._spec.problem.outcome, Cox) and time is None and measure is None
        return self._grid(at, time, "hazard" if is_bare else measure)

    def diagnostics(self, at: Any = None) -> Diagnostics:
        """Check the weights, the balance, both models and the influence of single rows.

        For a Monte Carlo fit, `at` adds the Monte Carlo error of the curve at those doses.
        """
        self._require_data("diagnostics()")
        with self._task("Diagnostics"):
            return Diagnostics._of(self, at)
