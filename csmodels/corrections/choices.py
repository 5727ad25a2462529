"""The values of ``correction=``."""

from dataclasses import replace

import numpy as np

from csmodels.core.nodes import MonteCarlo
from csmodels.corrections.calibration import Calibrated
from csmodels.corrections.simex import Extrapolated
from csmodels.errors import CSModelsError
from csmodels.fitting.correction import Correction
from csmodels.fitting.fit import Options
from csmodels.fitting.problem import Problem
from csmodels.fitting.solved import Solved

_ROWS_PER_STRATUM = 25
_MOST_STRATA = 5, 500


class CorrectedScore(Correction):
    name = "corrected-score"
    label = "Corrected score"
    title = "Corrected-score"
    solves_corrected_equations = True

    def describe(self, options: Options) -> str:
        if options.method == "monte-carlo":
            return f"corrected score, by Monte Carlo with {options.n_draws:,} draws"
        return "corrected score, by quadrature"

    def solved(self, problem: Problem, options: Options) -> Solved:
        rule = (
            MonteCarlo(options.n_draws, options.seed) if options.method == "monte-carlo" else None
        )
        return Solved(problem, replace(options.controls, rule=rule))

    def unsuited(self, problem: Problem) -> tuple[str, str] | None:
        return _needing_true_values(problem)


class LatentCorrection(Correction):
    name = "latent"
    label = "Latent"
    title = "Latent-variable"
    solves_corrected_equations = True
    uses_true_values = True

    def describe(self, options: Options) -> str:
        return "through a model for the true values, which is an added assumption"

    def solved(self, problem: Problem, options: Options) -> Solved:
        if options.method == "monte-carlo":
            raise CSModelsError("latent cannot use method='monte-carlo'. Leave it out.")
        return Solved(problem, options.controls)

    def unsuited(self, problem: Problem) -> tuple[str, str] | None:
        if problem.models_true_values:
            return None
        return "this model", "which has none for the true values. Make it with latent=Latent()."


def _needing_true_values(problem: Problem) -> tuple[str, str] | None:
    """A model that was made with ``latent`` may have terms that no other correction takes."""
    if not problem.models_true_values:
        return None
    reason = "as only latent can correct it. Leave correction out, or use 'naive'."
    table = problem.table
    for number in table.depending_on(table.splines, problem.noisy):
        if table.splines[number].bandwidth == 0:
            return "a smooth() that has no bandwidth", reason
    try:
        problem.design.expansion(table, problem.noisy)
    except CSModelsError:
        return "a term that is not smooth over complex values", reason
    return None


class Naive(Correction):
    name = "naive"
    label = "Naive"
    title = "Naive"
    ignores_error = True

    def describe(self, options: Options) -> str:
        return "none; the error is ignored"

    def solved(self, problem: Problem, options: Options) -> Solved:
        return Solved(problem, options.controls)


class _OfContinuousError(Correction):
    """A correction that simulates or predicts each row's error.

    It cannot be used with a step that expands a row into several, as misclassification does.
    """

    def unsuited(self, problem: Problem) -> tuple[str, str] | None:
        for step in problem.measurement:
            if step.expands_rows:
                return step.argument, (
                    "because it works by adding or predicting continuous error. Use the corrected "
                    "score, or 'naive'."
                )
        return _needing_true_values(problem)


class RegressionCalibration(_OfContinuousError):
    name = "regression-calibration"
    label = "Regression calibration"
    title = "Regression-calibration"
    stand_ins = "calibrated"

    def describe(self, options: Options) -> str:
        return "regression calibration"

    def solved(self, problem: Problem, options: Options) -> Solved:
        return (Calibrated if problem.noisy else Solved)(problem, options.controls)

    def unsuited(self, problem: Problem) -> tuple[str, str] | None:
        if not problem.outcome.from_formula:
            return "your own equations", "which do not say which columns are covariates."
        # Each stratum needs a mean of its own, and small ones would leave too little variance.
        most = np.clip(problem.recorded.n_rows // _ROWS_PER_STRATUM, *_MOST_STRATA)
        if problem.noisy and problem.outcome.n_strata > most:
            return "so many strata or sets", "as it must be fitted within each. Leave it out."
        return super().unsuited(problem)


class Simex(_OfContinuousError):
    name = "simex"
    label = "SIMEX"
    title = "SIMEX"
    least_draws = 2

    def describe(self, options: Options) -> str:
        return f"SIMEX, quadratic, {options.n_draws:,} draws at each level"

    def solved(self, problem: Problem, options: Options) -> Solved:
        if not problem.noisy:
            return Solved(problem, options.controls)
        return Extrapolated(problem, options.controls, options.n_draws, options.seed)


CORRECTIONS = {
    c.name: c
    for c in (CorrectedScore(), LatentCorrection(), Naive(), RegressionCalibration(), Simex())
}


def compared(problem: Problem) -> list[Correction]:
    """Those that ``compare`` shows, from the least correction to the model's own."""
    if problem.models_true_values:
        return [Naive(), CorrectedScore(), LatentCorrection()]
    return [Naive(), RegressionCalibration(), Simex(), CorrectedScore()]
