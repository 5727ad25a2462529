"""A reference instrument that is unbiased but has error of its own, such as a biomarker."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csmodels import arguments
from csmodels.core.arrays import Array
from csmodels.core.evidence import is_clear
from csmodels.errors import CSModelsError, Finding, listing
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.readings.refutation import (
    VariableReadings,
    damage,
    has_chosen_people,
    shift_between_visits,
)
from csmodels.parts.published import Use, split


@dataclass(frozen=True, eq=False)
class Reference:
    """One variable's reference readings, by (repeat, person), whose means stand for true values.

    `variance` is that of one reading's error. Unless it `is_stated`, the repeats estimate it.
    """

    name: str
    columns: tuple[str, ...]
    values: Array
    variance: float
    is_stated: bool
    published: tuple[Use, ...] = ()

    @property
    def counts(self) -> Array:
        return np.asarray((~np.isnan(self.values)).sum(axis=0))

    @property
    def means(self) -> Array:
        return np.asarray(
            np.nansum(self.values, axis=0) / np.where(self.counts, self.counts, np.nan)
        )

    def within(self, other: "Reference") -> tuple[Array, Array, Array]:
        """Return each person's products of deviations, and their degrees of freedom.

        The third array is the share of one reading's error covariance that their two means have.
        """
        size = min(len(self.values), len(other.values))
        is_shared = ~np.isnan(self.values[:size] + other.values[:size])
        shared = is_shared.sum(axis=0)
        first, second = (np.where(is_shared, r.values[:size], 0.0) for r in (self, other))
        products = (first * second).sum(axis=0) - first.sum(0) * second.sum(0) / np.maximum(
            shared, 1
        )
        return (
            products,
            np.maximum(shared - 1, 0),
            shared / np.maximum(self.counts * other.counts, 1),
        )

    def noise(self, used: Array, weights: Array, other: "Reference | None" = None) -> Array:
        """Each person's part of the weighted error variance of the means that are `used`.

        With `other`, it is the covariance of two variables' errors. A person's repeats also move
        the estimate of that, and so everyone's part. Counting that here, to first order, puts the
        estimate in the stack with no equation of its own.
        """
        other = other or self
        products, freedom, shares = (values * weights for values in self.within(other))
        shares = shares * used
        if self.is_stated or other.is_stated or not freedom.any():
            return np.asarray(shares * (self.variance if other is self else 0.0))
        covariance = products.sum() / freedom.sum()
        on_estimate = (products - freedom * covariance) / freedom.sum()
        return np.asarray(shares * covariance + shares.sum() * on_estimate)

    def taken_from(
        self, system: LinearSystem, weights: Array
    ) -> tuple[LinearSystem, tuple[Use, ...]]:
        """Correct a regression whose last regressor is the mean of these readings."""
        used = np.isin(np.arange(len(weights)), system.slots)
        noise = self.noise(used, weights)
        people = np.flatnonzero(used | (noise != 0))
        targets = np.zeros((len(system.targets), len(people)))
        products = np.zeros((len(targets), *targets.shape))
        targets[:, used[people]] = system.targets
        products[..., used[people]] = system.products
        products[-1, -1] -= noise[people]
        total = products.sum(axis=2)
        if not np.linalg.eigvalsh(total)[0] > 0:
            raise CSModelsError(
                f"The reference {listing(self.columns)} has an error variance of "
                f"{self.variance:.3g}, which leaves no variance to the true {self.name!r}, given "
                "the terms of bias. Check the columns, and any reference_variance."
            )
        rates = np.linalg.inv(total)[-1] * np.sum(weights[used] / self.counts[used])
        published = tuple(replace(use, detail=rates) for use in self.published)
        return LinearSystem(people, targets, products), published

    def refutations(self) -> Iterator[Finding]:
        """Anything but independent error among the repeats would spoil their variance."""
        if len(self.columns) < 2:
            return
        series = VariableReadings(self.name, self.columns, self.values, False, self.variance)
        if damaged := damage(series, series):
            yield from damaged
        elif has_chosen_people(series):
            yield Finding(
                "chosen-by-reading",
                f"Those with repeats of the reference differ from the rest in {self.columns[0]!r}.",
                "If they were chosen by it, its error variance is biased. Pass that column alone, "
                "with reference_variance=.",
            )
        elif shifts := list(shift_between_visits(series)):
            remedy = "Subtract the shift from the later reading of the reference, and list that."
            yield replace(shifts[0], remedy=remedy)
        elif self.is_stated:
            squares, freedom, _ = self.within(self)
            gaps = (squares - freedom * self.variance)[freedom > 0]
            if len(gaps) > 4 and series.matters(gaps.mean()) and is_clear(gaps).any():
                yield Finding(
                    "unequal-readings",
                    f"The repeats of the reference for {self.name!r} show an error variance of "
                    f"{squares.sum() / freedom.sum():.3g}, and not {self.variance:.3g} as stated.",
                    "Leave reference_variance out.",
                )

    def described(self) -> str:
        source = "as stated" if self.is_stated else "from its repeats"
        return f"{', '.join(self.columns)}, with an error variance of {self.variance:.4g} {source}"


def read_reference(
    name: str, columns: tuple[str, ...], values: Array, stated: Any, weights: Array
) -> Reference:
    variance, published = split(stated, "reference variance", name)
    if stated is not None:
        if not arguments.is_number(variance) or not 0 <= variance < np.inf:
            raise CSModelsError(
                f"The reference_variance of {name!r} must be a number of 0 or more, or Published, "
                f"not {stated!r}."
            )
        return Reference(name, columns, values, float(variance), True, published)
    reference = Reference(name, columns, values, 0.0, False)
    squares, freedom, _ = reference.within(reference)
    if np.count_nonzero(freedom * weights) < 2:
        raise CSModelsError(
            f"Fewer than 2 people have repeats of the reference {listing(columns)}, so its error "
            "is unknown. List more of its readings, or pass reference_variance=. If it is exact, "
            "give its one name, not in a list."
        )
    return replace(reference, variance=float(squares @ weights / (freedom @ weights)))
