"""What the engine asks of a factor of the stabilised weight."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from csmodels.core.arrays import Array
from csmodels.core.moments import Affine, Moments
from csmodels.core.stack import Block, Contribution, Detail, Named
from csmodels.core.tilt import Quadratic
from csmodels.errors import Finding
from csmodels.formula.builder import AtomBuilder
from csmodels.formula.design import Design
from csmodels.formula.terms import Formula
from csmodels.frames.columns import Column
from csmodels.frames.row_index import RowIndex
from csmodels.parts.cohort import Cohort
from csmodels.parts.part import Part, is_inherited

if TYPE_CHECKING:
    from csmodels.fitting.fit import Fit
    from csmodels.fitting.problem import Problem
    from csmodels.fitting.spec import ModelSpec

Self = TypeVar("Self", bound="Weight")


@dataclass(frozen=True)
class LogSlope:
    """One term of the derivative of log w in the block `parameters`, as a function of the step u.

    The term is (first(u) · second(u) + constant) · `right`.
    Without `first` the product is left out; without `second` it is `first` alone.
    """

    parameters: str
    right: Array
    first: Affine | None = None
    second: Affine | None = None
    constant: float = 0.0

    def times(self, moments: Moments) -> Array:
        """Return C[r φₜ] with this term's function of u as a further factor inside C."""
        if self.first is None:
            return self.constant * moments.value
        by_shape = moments.times(self.first, self.second)
        return by_shape + self.constant * moments.value if self.constant else by_shape


class Weight(ABC):
    """A fitted factor of the weight, with the equations that estimated it. By default, none."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.blocks = dict[str, Block]()
        self.width = 0

    def on(self: Self, cohort: Cohort) -> Self:
        """Return the same parameters on other values of the rows."""
        moved = copy.copy(self)
        moved.cohort = cohort
        return moved

    @abstractmethod
    def at(self, rows: slice, steps: Array) -> Array:
        """Return w by (node, row), at the measured values plus complex `steps`."""

    def evaluate(self, rows: slice, detail: Detail) -> Contribution:
        return Contribution()

    def slopes(self, rows: slice, shift: Array) -> Iterable[LogSlope]:
        """Differentiate log w in its parameters, at the measured values + `shift` + u."""
        return ()

    def parameters(self) -> Iterable[Named]:
        """Name the estimates, in the user's units."""
        return ()

    def summands(self) -> Sequence[Weight]:
        """Simpler weights that add up to this one. C is linear, so each may take a fast route.

        Their `slopes` are then used, and this weight's own are not.
        """
        return (self,)

    def findings(self) -> Sequence[Finding]:
        """Give any reason to distrust its estimates."""
        return ()

    @property
    def quadratic(self) -> QuadraticWeight | None:
        """This weight as a `QuadraticWeight`, which allows the fast route; None if it is not."""
        return None

    def positivity(self) -> dict[str, tuple[str, float]]:
        """For the diagnostics: a measure of overlap, and its value, for each exposure or level."""
        return {}

    def residual_columns(self) -> dict[str, dict[str, Array]]:
        """For the diagnostics: each exposure's fitted values, residuals and leverages."""
        return {}


class QuadraticWeight(Weight):
    """A weight whose log is quadratic in the mismeasured variables.

    It folds into C exactly, by the tilt, and so needs no nodes of its own.
    """

    @abstractmethod
    def log_weight(self, rows: slice) -> Quadratic: ...

    def at(self, rows: slice, steps: Array) -> Array:
        return np.asarray(np.exp(self.log_weight(rows).at(steps)))

    @property
    def quadratic(self) -> QuadraticWeight | None:
        return self if is_inherited(self, QuadraticWeight, "at") else None


class WeightModel(Part, ABC):
    """A factor of the weight before it is fitted. Every refit and replicate fits it again.

    `cov_type` is the covariance that it needs by default. `seen` marks the recorded rows that have
    an outcome, if this weight makes up for the others.
    """

    heading = "Weights"
    cov_type: ClassVar[str] = "sandwich"

    @abstractmethod
    def fit(self, cohort: Cohort) -> Weight: ...

    @property
    def seen(self) -> Array | None:
        return None

    def remedy_for_extremes(self) -> str:
        return "Check the propensity model with diagnostics(), or use CSGFormula."

    def densities(self) -> tuple[DensityModel, ...]:
        """Any models for exposures that it holds. A weight made of those has a mean of 1."""
        return ()

    def outside_columns(self, cohort: Cohort) -> dict[str, Column]:
        """The columns that it reads without a formula."""
        return {}

    def require_correctable(self, cohort: Cohort) -> None:
        """Refuse an error that it cannot be corrected for."""

    def deconfounded(self, problem: Problem) -> tuple[str, ...]:
        """List the exposures that it frees of confounding by design. Others are tested for it."""
        return ()

    def remedy_for_confounding(self, problem: Problem, exposure: str, confounder: str) -> str:
        return f"Give it a propensity model too, such as '{exposure} ~ {confounder}'."

    @property
    def is_least_squares(self) -> bool:
        """Whether without error it is a normal density, which SIMEX can refit in batches."""
        return False


@dataclass(frozen=True, eq=False)
class Setting:
    """The data and parsed formulas from which a `WeightSource` builds its weight models.

    `levels` holds the values of each discrete exposure.
    """

    row_index: RowIndex
    builder: AtomBuilder
    formulas: tuple[Formula, ...]
    numerator: Formula | None
    levels: Mapping[str, tuple[Any, ...]]


class WeightSource(ABC):
    """An object that the user passes as ``propensity=``, with any formulas that it needs read."""

    _formulas: tuple[str, ...] = ()

    @abstractmethod
    def _bind(self, setting: Setting) -> tuple[WeightModel, ...]: ...


@dataclass(frozen=True, eq=False)
class DensityModel(WeightModel):
    """A model for some exposures. `role` is "propensity", "numerator" or "calibration".

    A discrete exposure has `levels`.
    """

    role: str
    responses: tuple[str, ...]
    design: Design
    levels: tuple[str, ...] = ()

    @property
    def form(self) -> str:
        """The name of this kind of model, in summaries and when fits are pooled."""
        return type(self).__name__

    @property
    def sign(self) -> int:
        """The power of this density in the stabilised weight."""
        return 1 if self.role == "numerator" else -1

    def key(self, *parts: str) -> str:
        """Name one of its blocks in the stack."""
        return repr((self.role, *parts))

    def densities(self) -> tuple[DensityModel, ...]:
        return (self,)

    def deconfounded(self, problem: Problem) -> tuple[str, ...]:
        return self.responses if self.role == "propensity" else ()

    def describe(self, spec: ModelSpec, fit: Fit) -> dict[str, str]:
        if self.role == "propensity":
            return {"Propensity": f"{self.design.formula} ({self.form})"}
        return {} if self.design.names == ("Intercept",) else {"Numerator": self.design.formula}

    def identity(self) -> dict[str, list[Any]]:
        terms = sorted(":".join(sorted(term.name.split(":"))) for term in self.design.terms)
        formula = f"{' + '.join(sorted(self.responses))} ~ {' + '.join(terms)}"
        return {"propensity and numerator": [f"{self.role} {formula} ({self.form})"]}


def density_models(models: Iterable[WeightModel], role: str = "") -> list[DensityModel]:
    densities = (density for model in models for density in model.densities())
    return [density for density in densities if role in ("", density.role)]


def outside_columns(models: Iterable[WeightModel], cohort: Cohort) -> dict[str, Column]:
    return {
        name: column for model in models for name, column in model.outside_columns(cohort).items()
    }
