"""Effects of moving everyone's own dose, averaged over their true exposures."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.core.estimates import Estimates
from csmodels.core.links import IDENTITY
from csmodels.errors import CSModelsError, Finding, warn
from csmodels.estimands.estimand import Scenario, Timing
from csmodels.estimands.intervention import Intervention
from csmodels.estimands.slope import slope_step
from csmodels.fitting.problem import Problem
from csmodels.fitting.spec import ModelSpec
from csmodels.frames.columns import Column, one_by_one
from csmodels.results.doses import EXTRAPOLATION, When, dose_columns, dose_rule, read_timing
from csmodels.results.effects import Question, labelled
from csmodels.results.intervals import contrast_columns, contrasted, read_scale


@dataclass(frozen=True)
class _Scenarios:
    scenarios: list[Scenario]
    timing: Timing

    def estimand(
        self, problem: Problem, points: int, modifiers: Mapping[str, Column]
    ) -> Intervention:
        given = one_by_one(modifiers)
        scenarios = [scenario.given(values) for values in given for scenario in self.scenarios]
        link = problem.outcome.link if self.timing.times is None else IDENTITY
        return Intervention(problem, scenarios, points, link)

    def labelled(
        self, columns: Any, groups: pd.DataFrame | None, doses: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        table = pd.DataFrame(columns)
        if self.timing.times is not None and len(self.timing.times) > 1:
            times = self.timing.times.repeat(len(self.scenarios) - 1)
            table["time"] = np.tile(times, len(table) // len(times))
        return labelled(table, groups, {} if doses is None else {"": doses})


class Policies(ABC):
    """The methods of a result that move each person's own dose."""

    @property
    @abstractmethod
    def _spec(self) -> ModelSpec: ...

    @abstractmethod
    def _doses(self, at: Any, argument: str = "at", is_whole: bool = True) -> pd.DataFrame: ...

    @abstractmethod
    def _means(
        self, question: Question, by: Any, among: Any = None
    ) -> tuple[pd.DataFrame | None, Estimates]: ...

    def policy(
        self,
        rules: Mapping[str, Callable[[Any], Any]],
        scale: str = "difference",
        *,
        by: Any = None,
        among: Any = None,
        alpha: float = 0.05,
        time: Any = None,
        measure: str | None = None,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Compare the mean outcome under a policy with that as it is.

        `rules` maps some exposures to a function, which takes an array of people's true doses and
        returns those that they would get, as in ``{"A": lambda dose: np.minimum(dose, 140)}``.
        Those exposures must be exact or misclassified, unless the model has ``latent``. The other
        arguments and the columns are those of `contrast`. It rests on the outcome model.
        """
        if not isinstance(rules, Mapping) or not rules or not all(map(callable, rules.values())):
            raise CSModelsError(
                "policy needs a function for each exposure that it changes, as in {'A': lambda "
                "dose: np.minimum(dose, 1)}. For one dose for everyone, use contrast()."
            )
        self._read("policy", dict.fromkeys(rules, 0))
        scale = read_scale(scale, "mean")
        checked = {name: dose_rule(self._spec, name, rule) for name, rule in rules.items()}
        question = self._question(
            [Scenario({}, {}), Scenario({}, {}, checked)], When(time, measure, start)
        )
        groups, estimates = self._against_first(question, by, among, scale)
        return question.labelled(contrast_columns(estimates, scale, alpha), groups)

    def shift(
        self,
        amounts: Any,
        scale: str = "difference",
        *,
        by: Any = None,
        among: Any = None,
        alpha: float = 0.05,
        time: Any = None,
        measure: str | None = None,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Compare the mean outcome if everyone's dose rose by `amounts` with that as it is.

        `amounts` maps some continuous exposures to a number, or to a sequence for several rows. The
        other arguments and the columns are those of `contrast`. It rests on the outcome model.
        """
        frame = self._read("shift", amounts)
        scale = read_scale(scale, "mean")
        for name, values in frame.items():
            self._require_continuous("shift", name)
            if not np.isfinite(Column.read(name, values).numbers("The shift of")).all():
                raise CSModelsError(f"A shift of {name!r} is missing or infinite. Give a number.")
            observed = self._spec.problem.table.columns[name].values
            if values.abs().max() > EXTRAPOLATION * np.ptp(observed):
                warn(
                    Finding(
                        "extrapolation",
                        f"A shift of {name} by {values.abs().max():g} is over half its observed "
                        "range, so the result is an extrapolation of the model.",
                        "Check the units.",
                    )
                )
        moved = [Scenario({}, amount) for amount in frame.astype(float).to_dict("records")]
        question = self._question([Scenario({}, {}), *moved], When(time, measure, start))
        groups, estimates = self._against_first(question, by, among, scale)
        return question.labelled(contrast_columns(estimates, scale, alpha), groups, frame)

    def slope(
        self,
        exposure: str | None = None,
        *,
        by: Any = None,
        among: Any = None,
        alpha: float = 0.05,
        time: Any = None,
        measure: str | None = None,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Average the mean outcome's slope in a continuous `exposure` over everyone's own dose.

        The other arguments and the columns are those of `contrast`. It rests on the outcome model.
        """
        self._spec.require_formula("slope()")
        problem = self._spec.problem
        only = (
            problem.exposures[0] if exposure is None and len(problem.exposures) == 1 else exposure
        )
        name = arguments.choice("exposure", only, problem.exposures)
        self._read("slope", {name: 0})
        self._require_continuous("slope", name)
        step = slope_step(problem, name)
        pair = [Scenario({}, {name: sign * step}) for sign in (-1, 1)]
        question = self._question(pair, When(time, measure, start))
        groups, estimates = self._against_first(question, by, among, "difference")
        slopes = estimates.linear(np.eye(len(estimates.values)) / (2 * step))
        return question.labelled(contrast_columns(slopes, "difference", alpha), groups)

    def attributable_fraction(
        self,
        at: Any,
        *,
        by: Any = None,
        among: Any = None,
        alpha: float = 0.05,
        time: Any = None,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Return the share of the mean outcome that would go if everyone had the dose `at`.

        Exposures that `at` leaves out stay as they are. The other arguments and the columns are
        those of `contrast`; the interval is built on the log of 1 minus the fraction. It rests on
        the outcome model.

        Under an offset it is a share of the mean of people's rates, in which each person counts
        alike. It is not a share of the events, to which longer follow-up adds more.
        """
        frame = self._read("attributable_fraction", at)
        columns = dose_columns(self._spec, frame)
        doses = [Scenario(dose, {}) for dose in one_by_one(columns)]
        question = self._question([Scenario({}, {}), *doses], When(time, None, start))
        groups, estimates = self._against_first(question, by, among, "ratio", is_fraction=True)
        table = pd.DataFrame(contrast_columns(estimates, "ratio", alpha))
        table[["estimate", "ci_lower", "ci_upper"]] = (
            1 - table[["estimate", "ci_upper", "ci_lower"]].to_numpy()
        )
        if self._spec.problem.recorded.offset is not None and question.timing.times is None:
            table.columns.name = (
                f"share of the mean {self._spec.problem.outcome.name} at an offset of 0"
            )
        return question.labelled(table, groups, frame)

    def _read(self, action: str, values: Any) -> pd.DataFrame:
        self._spec.require_formula(f"{action}()")
        if not self._spec.estimator.has_outcome_model:
            raise CSModelsError(
                f"CSIPW has no {action}(), which averages an outcome model over people's own "
                "doses. Use CSGFormula or CSDR."
            )
        return self._doses({} if values is None else values, action, is_whole=False)

    def _question(self, scenarios: list[Scenario], when: When) -> _Scenarios:
        outcome = self._spec.problem.outcome
        if when.time is None and "mean" not in outcome.measures:
            raise CSModelsError(
                outcome.refusal("time")
                or "For a time to an event, this compares risks or restricted means, so it needs a "
                "time, as in time=5."
            )
        return _Scenarios(scenarios, read_timing(self._spec, when))

    def _require_continuous(self, action: str, name: str) -> None:
        if name in self._spec.levels:
            raise CSModelsError(
                f"{action}() needs a continuous exposure, not {name!r}. Use contrast()."
            )

    def _against_first(
        self, question: _Scenarios, by: Any, among: Any, scale: str, is_fraction: bool = False
    ) -> tuple[pd.DataFrame | None, Estimates]:
        scenarios = question.scenarios
        groups, means = self._means(question, by, among)
        if is_fraction and not means.values.min() > 0:
            raise CSModelsError(
                "An attributable fraction needs positive means, such as risks or rates, but one is "
                f"{means.values.min():.4g}. Use a log link, or a difference."
            )
        positions = np.arange(len(means.values)).reshape(-1, len(scenarios))
        firsts = np.repeat(positions[:, 0], len(scenarios) - 1)
        return groups, contrasted(means, positions[:, 1:].ravel(), firsts, scale)
