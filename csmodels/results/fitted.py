"""The results of one fit, with the further analyses that start from it."""

from collections.abc import Sequence
from typing import Any

from csmodels import arguments
from csmodels.errors import CSModelsError
from csmodels.results.diagnostics.overview import Diagnostics
from csmodels.results.refits.comparison import Comparison
from csmodels.results.refits.sensitivity import FRACTIONS, Sensitivity
from csmodels.results.single import SingleFit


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
        me_cov: Sequence[Any] | None = None,
        variables: str | Sequence[str] | None = None,
    ) -> Sensitivity:
        """Fit again under other amounts of error.

        Parameters
        ----------
        error_fraction : sequence of float, optional
            Error variances, as fractions of the unweighted variance among the analysed rows.
            By default 0, 1/8, 3/16 and 1/4. Error correlations are kept, and every error is taken
            as known.
        at : mapping or DataFrame, optional
            The doses, as in `dose_response`.
        me_cov : sequence, optional
            In place of `error_fraction`, a list of values of the model's ``me_cov`` argument.
        variables : str or list of str, optional
            Whose error the fractions set. By default the exposures that have error, or if none
            has, the continuous ones in ``me_cov``.
        """
        self._require_data("sensitivity()")
        if me_cov is None:
            fractions = FRACTIONS if error_fraction is None else error_fraction
            return Sensitivity._over_fractions(self, fractions, variables, at)
        if error_fraction is not None or variables is not None:
            raise CSModelsError("Pass either me_cov, or error_fraction and variables, not both.")
        return Sensitivity._over_covariances(self, me_cov, at)

    def compare(self, at: Any = None, *, n_draws: int = 100, rng: Any = None) -> Comparison:
        """Fit the same model under each of the four corrections.

        `at` gives the doses of the curves. `n_draws` and `rng` are for SIMEX, which without `rng`
        takes its seed from the fit.
        """
        self._require_data("compare()")
        seed = self._options.seed if rng is None else arguments.seed(rng)
        return Comparison._of(self, at, arguments.count("n_draws", n_draws, 2), seed)

    def diagnostics(self, at: Any = None) -> Diagnostics:
        """Check the weights, the balance, both models and the influence of single rows.

        For a Monte Carlo fit, `at` adds the Monte Carlo error of the curve at those doses.
        """
        self._require_data("diagnostics()")
        return Diagnostics._of(self, at)
