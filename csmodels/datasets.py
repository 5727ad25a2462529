"""The data-generating processes of the paper's simulations, with their true values.

Three figures that the paper prints as variances were standard deviations in the runs behind its
tables, and are so here: 0.16 for Y in study 1, 0.36 for L in study 2 and 0.16 for L2 in study 3.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

from csmodels.arguments import choice, count, is_number, seed
from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError, listing

__all__ = ["Study1", "Study2", "Study3"]

_Columns = dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class _Study(ABC):
    """What the studies share: a population, and a way to mismeasure its exposures."""

    reliability: float | None = None

    _exposures: ClassVar[tuple[str, ...]]
    _paper_error_variance: ClassVar[float]
    _msm: ClassVar[dict[str, float]]
    _outcome_model: ClassVar[dict[str, float]]

    def __post_init__(self) -> None:
        _check_fraction("reliability", self.reliability)

    @property
    def me_cov(self) -> dict[str, float]:
        """The variance of each exposure's error, measured minus true, as the models take it."""
        return dict.fromkeys(self._exposures, self._error_variance())

    @property
    def msm_params(self) -> pd.Series:
        """The true coefficients of the marginal structural model."""
        return pd.Series(self._msm)

    @property
    def outcome_params(self) -> pd.Series:
        """The true coefficients of the outcome model."""
        return pd.Series(self._outcome_model)

    def dose_response(self, at: Mapping[str, Any] | pd.DataFrame) -> Array:
        """Return the true mean outcome if everyone received each dose.

        Parameters
        ----------
        at : mapping or DataFrame
            The doses: one sequence for each exposure, all of the same length.

        Returns
        -------
        ndarray
            One value for each dose.
        """
        if not isinstance(at, Mapping | pd.DataFrame) or set(at) != set(self._exposures):
            raise CSModelsError(
                f"at must give doses for {listing(self._exposures)} and nothing else, "
                f"for example {dict.fromkeys(self._exposures, (0, 1))}."
            )
        try:
            doses = np.array([np.atleast_1d(at[name]) for name in self._exposures], dtype=float)
        except (TypeError, ValueError):
            doses = np.empty(0)
        if doses.ndim != 2 or not np.isfinite(doses).all():
            raise CSModelsError("at must hold finite numbers, equally many for each exposure.")
        return self._curve(*doses)

    def sample(self, n: int, *, rng: Any = None) -> pd.DataFrame:
        """Draw one data set.

        Parameters
        ----------
        n : int
            The number of people.
        rng : int or numpy.random.Generator, optional
            The source of randomness. The same integer gives the same data.

        Returns
        -------
        DataFrame
            The outcome ``Y``, the measured exposures, the confounders, and the error-free
            exposures with the suffix ``_true``.
        """
        generator = _generator(rng, b"sample")
        outcome, exposures, confounders = self._population(count("n", n), generator)
        measured = {name: self._measure(true, generator) for name, true in exposures.items()}
        hidden = {f"{name}_true": true for name, true in exposures.items()}
        data = pd.DataFrame({"Y": outcome, **measured, **confounders, **hidden}, copy=False)
        return self._observe(data, generator)

    def pilot(self, n: int, *, replicates: int = 5, rng: Any = None) -> pd.DataFrame:
        """Draw a separate pilot study, in which each exposure is measured several times.

        Parameters
        ----------
        n : int
            The number of people.
        replicates : int, default 5
            The number of measurements of each exposure for each person.
        rng : int or numpy.random.Generator, optional
            The source of randomness. The pilot is independent of a sample with the same seed.

        Returns
        -------
        DataFrame
            For an exposure ``A``, the measurements ``A_1``, ``A_2``, ... and ``A_true``.
        """
        generator = _generator(rng, b"pilot")
        _, exposures, _ = self._population(count("n", n), generator)
        columns = {}
        for name, true in exposures.items():
            for j in range(1, count("replicates", replicates, least=2) + 1):
                columns[f"{name}_{j}"] = self._measure(true, generator)
            columns[f"{name}_true"] = true
        return pd.DataFrame(columns)

    def _error_variance(self) -> float:
        if self.reliability is None:
            return self._paper_error_variance
        return self._exposure_variance() * (1 / self.reliability - 1)

    def _measure(self, true: Array, generator: np.random.Generator) -> Array:
        return generator.normal(true, np.sqrt(self._error_variance()))

    def _observe(self, data: pd.DataFrame, generator: np.random.Generator) -> pd.DataFrame:
        """Hide what the sampling design leaves unmeasured."""
        return data

    @abstractmethod
    def _exposure_variance(self) -> float:
        """Return the marginal variance of a true exposure."""

    @abstractmethod
    def _population(
        self, n: int, generator: np.random.Generator
    ) -> tuple[Array, _Columns, _Columns]:
        """Draw the outcome, the true exposures and the confounders."""

    @abstractmethod
    def _curve(self, *doses: Array) -> Array:
        """Average the outcome's conditional mean over the confounders."""


@dataclass(frozen=True, kw_only=True)
class Study1(_Study):
    """A cubic dose-response curve, for the g-formula.

    ::

        L ~ Uniform(0, 1)
        A ~ Normal(L, sd = 0.5)
        Y ~ Normal(0.25 A + 0.5 A² − 0.5 A³ + L, sd = 0.16)

    Parameters
    ----------
    reliability : float, optional
        The variance of the true exposure over that of the measured one. By default the error
        variance is the paper's 0.05, a reliability of 0.87.

    Examples
    --------
    >>> study = Study1()
    >>> list(study.sample(400, rng=0))
    ['Y', 'A', 'L', 'A_true']
    >>> study.me_cov
    {'A': 0.05}
    >>> study.dose_response({"A": [0, 1]})
    array([0.5 , 0.75])
    """

    _exposures = ("A",)
    _paper_error_variance = 0.05
    _msm: ClassVar[dict[str, float]] = {
        "Intercept": 0.5,
        "A": 0.25,
        "I(A ** 2)": 0.5,
        "I(A ** 3)": -0.5,
    }
    _outcome_model: ClassVar[dict[str, float]] = {**_msm, "Intercept": 0.0, "L": 1.0}

    def _exposure_variance(self) -> float:
        return 0.5**2 + 1 / 12

    def _population(
        self, n: int, generator: np.random.Generator
    ) -> tuple[Array, _Columns, _Columns]:
        confounder = generator.uniform(size=n)
        exposure = generator.normal(confounder, 0.5)
        outcome = generator.normal(self._effect(exposure) + confounder, 0.16)
        return outcome, {"A": exposure}, {"L": confounder}

    def _curve(self, *doses: Array) -> Array:
        return self._effect(doses[0]) + 0.5

    @staticmethod
    def _effect(a: Array) -> Array:
        return a * (0.25 + a * (0.5 - 0.5 * a))


@dataclass(frozen=True, kw_only=True)
class Study2(_Study):
    """Two exposures and a linear marginal structural model, for IPW.

    ::

        L  ~ Normal(0, sd = 0.36)
        A1 ~ Normal(L², sd = 1)
        A2 ~ Normal(−L², sd = 1)
        Y  ~ Normal(A1 + A2 + L, sd = 1)

    Parameters
    ----------
    reliability : float, optional
        The variance of each true exposure over that of the measured one. By default the errors
        are independent with the paper's variance of 0.2, a reliability of 0.84.
    near_positivity : {"linear", "quadratic"}, optional
        Nearly violate positivity, by replacing L² in the exposures' means with 4L or with 4L².
        The paper's text states 4L², but its Web Table 3 comes from 4L.
    multiplicative : bool, default False
        Multiply each exposure by a normal error with mean 1, instead of adding one with mean 0.
        The reliability and ``me_cov`` stay as they are.

    Examples
    --------
    >>> study = Study2(reliability=0.5)
    >>> list(study.sample(800, rng=0))
    ['Y', 'A1', 'A2', 'L', 'A1_true', 'A2_true']
    >>> list(study.pilot(10, replicates=2, rng=0))
    ['A1_1', 'A1_2', 'A1_true', 'A2_1', 'A2_2', 'A2_true']
    >>> study.msm_params.to_dict()
    {'Intercept': 0.0, 'A1': 1.0, 'A2': 1.0}
    """

    near_positivity: str | None = None
    multiplicative: bool = False

    _exposures = ("A1", "A2")
    _paper_error_variance = 0.2
    _msm: ClassVar[dict[str, float]] = {"Intercept": 0.0, "A1": 1.0, "A2": 1.0}
    _outcome_model: ClassVar[dict[str, float]] = {**_msm, "L": 1.0}
    _confounder_sd: ClassVar[float] = 0.36
    # The coefficients of L and L² in the mean of A1, for each value of near_positivity.
    _confounding: ClassVar[dict[str | None, tuple[int, int]]] = {
        None: (0, 1),
        "linear": (4, 0),
        "quadratic": (0, 4),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.near_positivity is not None:
            choice("near_positivity", self.near_positivity, ["linear", "quadratic"])
        if not isinstance(self.multiplicative, bool | np.bool_):
            raise CSModelsError(
                f"multiplicative must be True or False, not {self.multiplicative!r}. "
                "Set the size of the error with reliability."
            )

    def _exposure_variance(self) -> float:
        linear, quadratic = self._confounding[self.near_positivity]
        variance = self._confounder_sd**2
        return 1 + linear**2 * variance + 2 * (quadratic * variance) ** 2

    def _measure(self, true: Array, generator: np.random.Generator) -> Array:
        if not self.multiplicative:
            return super()._measure(true, generator)
        # The error A(ε − 1) has variance E[A²] Var(ε).
        mean = self._confounding[self.near_positivity][1] * self._confounder_sd**2
        variance = self._error_variance() / (self._exposure_variance() + mean**2)
        return true * generator.normal(1, np.sqrt(variance), len(true))

    def _population(
        self, n: int, generator: np.random.Generator
    ) -> tuple[Array, _Columns, _Columns]:
        linear, quadratic = self._confounding[self.near_positivity]
        confounder = generator.normal(0, self._confounder_sd, n)
        shift = confounder * (linear + quadratic * confounder)
        first, second = generator.normal(shift), generator.normal(-shift)
        outcome = generator.normal(first + second + confounder)
        return outcome, {"A1": first, "A2": second}, {"L": confounder}

    def _curve(self, *doses: Array) -> Array:
        return doses[0] + doses[1]


@dataclass(frozen=True, kw_only=True)
class Study3(_Study):
    """A binary outcome whose risk is linear in the exposure, for all three estimators.

    ::

        L1 ~ Bernoulli(0.5)
        L2 ~ Normal(0, sd = 0.16)
        A  ~ Normal(0.1 − 0.1 L1 + 0.3 L2, sd = 0.2)
        Y  ~ Bernoulli(0.35 + 0.15 A + 0.25 L1 + 0.2 L2 + 0.05 A L1 + 0.1 A L2)

    The risk is clipped to [0, 1]. ``dose_response`` allows for that; between doses −1 and 1 it is
    within 1e-6 of the line that ``msm_params`` gives.

    Parameters
    ----------
    reliability : float, optional
        The variance of the true exposure over that of the measured one. By default the error
        variance is the paper's 0.02, a reliability of 0.69.
    subcohort : float, optional
        Sample in two phases: measure the exposure for every case, and for each non-case with this
        probability. The data then have a Boolean column ``sampled``, and ``A`` and ``A_true`` are
        NaN where it is false.

    Examples
    --------
    >>> Study3().msm_params.to_dict()
    {'Intercept': 0.475, 'A': 0.175}
    >>> cohort = Study3(subcohort=0.1).sample(2000, rng=0)
    >>> list(cohort)
    ['Y', 'A', 'L1', 'L2', 'A_true', 'sampled']
    >>> bool(cohort.loc[cohort["Y"] == 1, "sampled"].all())
    True
    """

    subcohort: float | None = None

    _exposures = ("A",)
    _paper_error_variance = 0.02
    _msm: ClassVar[dict[str, float]] = {"Intercept": 0.475, "A": 0.175}
    _outcome_model: ClassVar[dict[str, float]] = {
        "Intercept": 0.35,
        "A": 0.15,
        "L1": 0.25,
        "A:L1": 0.05,
        "L2": 0.2,
        "A:L2": 0.1,
    }
    _confounder_sd: ClassVar[float] = 0.16

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_fraction("subcohort", self.subcohort)

    def _exposure_variance(self) -> float:
        return 0.2**2 + 0.1**2 / 4 + (0.3 * self._confounder_sd) ** 2

    def _population(
        self, n: int, generator: np.random.Generator
    ) -> tuple[Array, _Columns, _Columns]:
        binary = generator.integers(2, size=n)
        continuous = generator.normal(0, self._confounder_sd, n)
        exposure = generator.normal(0.1 - 0.1 * binary + 0.3 * continuous, 0.2)
        level, slope = self._risk_line(exposure, binary)
        # Comparing with a uniform draw clips the risk to [0, 1].
        outcome = (generator.uniform(size=n) < level + slope * continuous).astype(np.int64)
        return outcome, {"A": exposure}, {"L1": binary, "L2": continuous}

    def _observe(self, data: pd.DataFrame, generator: np.random.Generator) -> pd.DataFrame:
        if self.subcohort is not None:
            data["sampled"] = (data["Y"] == 1) | (generator.random(len(data)) < self.subcohort)
            data.loc[~data["sampled"], ["A", "A_true"]] = np.nan
        return data

    def _curve(self, *doses: Array) -> Array:
        level, slope = self._risk_line(doses[0], np.array([[0], [1]]))
        sd = np.abs(slope) * self._confounder_sd
        clipped = _mean_positive_part(level, sd) - _mean_positive_part(level - 1, sd)
        return np.asarray(clipped.mean(axis=0))

    def _risk_line(self, a: Array, l1: Array) -> tuple[Array, Array]:
        """Return the intercept and slope of the unclipped risk as a function of L2."""
        beta = self._outcome_model
        level = beta["Intercept"] + beta["A"] * a + (beta["L1"] + beta["A:L1"] * a) * l1
        return level, beta["L2"] + beta["A:L2"] * a


def _mean_positive_part(mean: Array, sd: Array) -> Array:
    """Return E max(X, 0) for a normal X."""
    z = mean / np.maximum(sd, 1e-12)  # L2 has no effect at a dose of −2.
    return np.asarray(mean * ndtr(z) + sd * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def _check_fraction(name: str, value: Any) -> None:
    if value is not None and not (is_number(value) and 0 < value <= 1):
        raise CSModelsError(
            f"{name} must be a fraction above 0 and at most 1, such as 0.25, not {value!r}."
        )


def _generator(rng: Any, purpose: bytes) -> np.random.Generator:
    """Give each purpose its own stream, so that reusing a seed never correlates two draws."""
    return np.random.default_rng([seed(rng), *purpose])
