"""The four values of ``correction=``."""

from dataclasses import replace

from csmodels.core.nodes import MonteCarlo
from csmodels.corrections.calibration import Calibrated
from csmodels.corrections.simex import Extrapolated
from csmodels.fitting.correction import Correction
from csmodels.fitting.fit import Options
from csmodels.fitting.problem import Problem
from csmodels.fitting.solved import Solved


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

    def unsuited(self, problem: Problem) -> list[str]:
        return [step.argument for step in problem.measurement if step.expands_rows]


class RegressionCalibration(_OfContinuousError):
    name = "regression-calibration"
    label = "Regression calibration"
    title = "Regression-calibration"
    stand_ins = "calibrated"

    def describe(self, options: Options) -> str:
        return "regression calibration"

    def solved(self, problem: Problem, options: Options) -> Solved:
        return (Calibrated if problem.noisy else Solved)(problem, options.controls)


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


CORRECTIONS = {c.name: c for c in (CorrectedScore(), Naive(), RegressionCalibration(), Simex())}
