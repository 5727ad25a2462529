"""The ways in which a user can state the error of a continuous variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csmodels import arguments
from csmodels.errors import CSModelsError, listing, warn
from csmodels.measurement.readings.diagnosis import diagnose
from csmodels.measurement.readings.tables import Readings, replicate_readings, validation_readings
from csmodels.measurement.stated import (
    ErrorSource,
    StatedError,
    is_per_row,
    require_covariance,
    sizes_by_name,
    snapshot,
    stated_bias,
    stated_error,
)
from csmodels.parts.published import Published
from csmodels.results.diagnostics.readings import ErrorDiagnostics


class ErrorCovariance(ErrorSource):
    """The covariance of the measurement errors, known or estimated. Pass it as ``me_cov=``.

    Parameters
    ----------
    cov : mapping or DataFrame
        ``{column: error variance}``, or a covariance matrix labelled on both axes.
    intercept, slope : number or mapping, optional
        A known bias: a reading is `intercept` + `slope` × the truth + an error of covariance
        `cov`. Coefficients, doses and plots are then on the scale of the truth. The intercept may
        differ by row, as a column name, a Series or an array. Any single number may be `Published`.

    Examples
    --------
    >>> ErrorCovariance.from_sd({"sbp": 4}).cov
          sbp
    sbp  16.0
    """

    def __init__(self, cov: Any, *, intercept: Any = None, slope: Any = None) -> None:
        stated = stated_error(cov)
        if biases := stated_bias(stated.names, intercept, slope):
            if stated.readings or stated.is_relative:
                raise CSModelsError(
                    "intercept and slope go with a stated variance. Pass the estimate's .cov, or "
                    "estimate the bias too with from_validation(bias=)."
                )
            stated = replace(stated, biases=biases)
        self._stated = stated

    @classmethod
    def _of(cls, stated: StatedError) -> ErrorCovariance:
        made = cls.__new__(cls)
        made._stated = stated
        return made

    @classmethod
    def from_sd(cls, sd: Mapping[str, float | Published]) -> ErrorCovariance:
        """Independent errors with these standard deviations."""
        names, values, published = sizes_by_name(sd, "error SD")
        return cls._of(StatedError(names, np.diag(values**2), published=published))

    @classmethod
    def from_reliability(cls, reliability: Mapping[str, float | Published]) -> ErrorCovariance:
        """Independent errors, from the share of each measured variance that is true variance.

        The error variance is (1 − reliability) times the variance among the analysed rows, under
        the sampling weights. That variance is taken as estimated, and the reliability as known
        unless it is `Published`.
        """
        names, values, published = sizes_by_name(reliability, "reliability")
        if values.min() <= 0 or values.max() > 1:
            raise CSModelsError(
                f"A reliability must be above 0 and at most 1, not {dict(reliability)!r}. Give a "
                "proportion, such as 0.8."
            )
        return cls._of(
            StatedError(names, np.diag(1 - values), is_relative=True, published=published)
        )

    @classmethod
    def from_replicates(
        cls,
        data: Any,
        columns: Mapping[str, Sequence[str]],
        *,
        id: str | None = None,
        visit: str | None = None,
        shift: bool = False,
        weights: Any = None,
        diagonal: bool = False,
        propagate: bool = True,
        source: str = "auto",
    ) -> ErrorCovariance:
        """Estimate the covariance from repeated readings of the same people (Web Appendix D).

        If a model's variable is the row mean of its replicate columns, each row's error variance
        is divided by its number of readings. See `for_mean` to say so yourself. If the variable
        was centred or rescaled, its error follows. Readings that refute classical error warn.

        Parameters
        ----------
        data : DataFrame
            One row per person, or with `id` one per reading. NaN marks a reading that was not
            taken.
        columns : mapping
            For each variable of the model, its replicate columns, in order of occasion. With `id`,
            the one column that holds its readings.
        id : str, optional
            The column that identifies people. It is matched to the study's column of that name, or
            else to its index.
        visit : str, optional
            With `id`, the column that names the occasion. By default, the order of a person's rows.
        shift : bool
            Let each visit read higher or lower than the first, which is taken to be unbiased.
        weights : column name, Series or array, optional
            How many people of the population each one stands for: any survey weight, divided by
            the chance of having these readings if that differs between people.
        diagonal : bool
            Take the errors of different variables to be independent.
        propagate : bool
            Let the uncertainty of this estimate enter every standard error.
        source : {"auto", "study", "pilot"}
            Whether these people are rows of the study, matched by index, or other people.
            ``"auto"`` takes them for the study's own if their readings match its values.

        Examples
        --------
        >>> pilot = {"a1": [1.0, 4.0, 2.0], "a2": [3.0, 4.0, 1.0], "a3": [2.0, None, 3.0]}
        >>> ErrorCovariance.from_replicates(pilot, {"A": ["a1", "a2", "a3"]}).cov
             A
        A  0.8
        """
        diagonal = arguments.flag("diagonal", diagonal)
        shift = arguments.flag("shift", shift)
        readings = replicate_readings(data, columns, diagonal, shift, id, visit, weights)
        return cls._estimated(readings, propagate, source)

    @classmethod
    def from_validation(
        cls,
        data: Any,
        columns: Mapping[str, tuple[str, str | Sequence[str]]],
        *,
        bias: str | Mapping[str, str] | None = None,
        reference_variance: Any = None,
        use_true: bool = False,
        weights: Any = None,
        diagonal: bool = False,
        propagate: bool = True,
        source: str = "auto",
    ) -> ErrorCovariance:
        """Estimate the covariance from people whose true value is known too.

        The other arguments are those of `from_replicates`. Rows in which the variable already holds
        the true value get no error.

        Parameters
        ----------
        columns : mapping
            For each variable of the model, its (measured, true) columns. In place of the true one,
            a list gives the repeats of a reference that is unbiased but noisy.
        bias : str or mapping, optional
            A right side such as ``"~ sex + age"``, or ``"~ 1"``. The measured value is regressed
            on those exact terms and the true value, and that bias is taken out. Coefficients,
            doses and plots are then on the scale of the truth.
        reference_variance : float, Published or mapping, optional
            The error variance of one reading of the reference, if it has no repeats to show that.
        use_true : bool
            Give validated members of the study their true value, and no error. Who was validated
            must not depend on the measured value.
        """
        readings = validation_readings(
            data, columns, arguments.flag("diagonal", diagonal), bias, weights, reference_variance
        )
        if use_true and readings.references:
            raise CSModelsError(
                "use_true cannot be combined with a noisy reference, whose readings are not true "
                "values. Leave it out."
            )
        return cls._estimated(readings, propagate, source, arguments.flag("use_true", use_true))

    @classmethod
    def _estimated(
        cls, readings: Readings, propagate: bool, source: str, use_true: bool = False
    ) -> ErrorCovariance:
        names = tuple(readings.columns)
        matrix = readings.covariance()
        require_covariance(names, matrix, "Pass diagonal=True, or keep only complete rows.")
        stated = StatedError(
            names,
            matrix,
            readings=readings,
            source=arguments.choice("source", source, ("auto", "study", "pilot")),
            propagate=arguments.flag("propagate", propagate),
            findings=tuple(readings.refutations()),
            biases=readings.biases,
            use_true=use_true,
            published=readings.published(),
        )
        for finding in stated.findings:
            warn(finding)
        return cls._of(stated)

    def for_mean(self, n_readings: Any) -> ErrorCovariance:
        """Return the error covariance of a mean of several readings.

        Parameters
        ----------
        n_readings : int, column name, Series, array, or a mapping from variable to these
            How many readings each analysed value averages. It may differ by row. A variable that
            a mapping leaves out is treated as it would be without this call.

        Examples
        --------
        >>> ErrorCovariance({"A": 0.6}).for_mean(3).cov
             A
        A  0.2
        """
        stated = self._stated
        if stated.is_relative or stated.n_averaged is not None:
            raise CSModelsError(
                "for_mean needs the error variance of a single reading, not a reliability or an "
                "error that is already averaged. State that variance, and call for_mean once."
            )
        if not isinstance(n_readings, Mapping):
            n_readings = dict.fromkeys(stated.names, n_readings)
        for name, value in n_readings.items():
            arguments.choice("A key of n_readings", name, stated.names)
            if not is_per_row(value):
                arguments.count("n_readings", value)
        counts = {name: snapshot(value) for name, value in n_readings.items()}
        return self._of(replace(stated, n_averaged=counts))

    @property
    def cov(self) -> pd.DataFrame:
        """The labelled covariance matrix, in the readings' units and around any bias."""
        stated = self._stated
        if stated.is_relative or stated.vectors:
            raise CSModelsError(
                "This error covariance depends on the analysed rows. Make a model with it, and "
                "read model.me_cov."
            )
        counts = np.array([(stated.n_averaged or {}).get(name, 1) for name in stated.names])
        matrix = stated.matrix / np.maximum.outer(counts, counts)
        return pd.DataFrame(matrix, list(stated.names), list(stated.names))

    def diagnostics(self, alpha: float = 0.05) -> ErrorDiagnostics:
        """Estimate the variance and reliability with intervals, and check for classical error."""
        if self._stated.readings is None:
            raise CSModelsError(
                "A stated error has no readings to check. Make it with from_replicates or "
                "from_validation."
            )
        return diagnose(self._stated.readings, self._stated.findings, alpha)

    def __repr__(self) -> str:
        stated = self._stated
        if stated.is_relative:
            shares = zip(stated.names, np.diag(stated.matrix), strict=True)
            listed = ", ".join(f"{name!r}: {1 - share:.4g}" for name, share in shares)
            return f"ErrorCovariance.from_reliability({{{listed}}})"
        if stated.vectors:
            return f"<ErrorCovariance of {listing(stated.names)}, depending on the analysed rows>"
        biases = (
            f"\n{name} has a bias slope of {b.slope:.4g}"
            for name, b in stated.biases.items()
            if b.slope != 1
        )
        return f"ErrorCovariance\n{self.cov}{''.join(biases)}"
