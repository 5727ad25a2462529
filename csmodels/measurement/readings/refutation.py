"""What replicate and validation readings say, by themselves, against classical normal error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from csmodels.core.arrays import Array
from csmodels.core.evidence import (
    FALSE_ALARM,
    MATERIAL,
    centred,
    is_clear,
    is_clearly_not_normal,
    mean_gaps,
)
from csmodels.errors import Finding

# The error's standard deviation in the highest third of levels, over that in the lowest.
UNEVEN_SPREAD = 1.5
# A squared difference this many times the others' is about eight standard deviations.
GROSS = 60
_IF_CHOSEN = (
    "But if these people were chosen by their first reading, that alone gives this sign. Then "
    "pass weights= the inverse of each one's chance of being chosen, and change nothing else."
)
IF_NOISY = (
    " But a reference with error of its own gives this sign too. Then list its repeats, as in "
    "('measured', ['r1', 'r2']), or pass reference_variance=."
)
# The shares of readings on a floor that matter by themselves, and that are slight.
_LARGE_PILE = 0.25
_SMALL_PILE = 0.05


@dataclass(frozen=True, eq=False)
class VariableReadings:
    """One variable's readings, by (column, person). Validation columns are measured, then true.

    `blur` is the error variance of the true column, if that is only a noisy reference. `blurs` has
    each person's, as they may have different numbers of repeats.
    """

    name: str
    columns: tuple[str, ...]
    values: Array
    is_validation: bool
    variance: float
    blur: float = 0.0
    blurs: Array | None = None

    @property
    def true_variance(self) -> float:
        """The variance of the true values.

        It is kept above 0, because a pilot may measure one specimen many times.
        """
        observed = np.nanvar(self.values[1] if self.is_validation else self.values)
        return float(
            max(observed - (self.blur if self.is_validation else self.variance), self.variance / 4)
        )

    def matters(self, change: float) -> bool:
        """Whether a `change` in the error variance would move a corrected slope materially.

        A slope is divided by the true variance, so it moves by the same share as that does.
        """
        return bool(abs(change) > MATERIAL * self.true_variance)

    def bounds(self) -> dict[str, float]:
        """Any "floor" or "ceiling": an end of the scale on which readings pile up.

        A code for a missing reading piles up too, but lies far from the real values, or is in only
        one column, or is negative where nothing else is.
        """
        seen = self.values[~np.isnan(self.values)]
        bounds = {}
        for side, value, reach in (("floor", seen.min(), 2.0), ("ceiling", seen.max(), 0.5)):
            rest = seen[seen != value]
            counts = (self.values == value).sum(axis=1)
            is_shared = self.is_validation or np.count_nonzero(counts) > 1
            if len(rest) < 8 or counts.sum() < 5 or not is_shared or value < 0 <= rest.min():
                continue
            gaps = np.abs(rest - value)
            is_pile = value == 0 or counts.sum() > 2 * np.sum(gaps == gaps.min())
            # So many readings would hardly all be missing.
            reach *= 2.5 if counts.sum() > _LARGE_PILE * len(seen) else 1
            if is_pile and gaps.min() <= reach * rest.std():
                bounds[side] = float(value)
        return bounds

    def share_at(self, value: float) -> float:
        return float(np.sum(self.values == value) / np.sum(~np.isnan(self.values)))

    def pairs(self) -> Iterator[tuple[str, str, Array, Array]]:
        """Pair each column with a reference: the true one, or else the most complete."""
        present = ~np.isnan(self.values)
        base = 1 if self.is_validation else int(present.sum(axis=1).argmax())
        for position, column in enumerate(self.columns):
            both = present[position] & present[base]
            if position != base and both.sum() > 4:
                reading, reference = self.values[[position, base]][:, both]
                yield column, self.columns[base], reading, reference

    def errors(self) -> tuple[Array, Array, Array]:
        """Return the people whose error can be seen, and an error and a level for each.

        The errors are centred, and scaled to have one reading's error variance. The level is the
        true value, or else the mean of the first two readings.
        """
        if self.is_validation:
            people = np.flatnonzero(~np.isnan(self.values).any(axis=0))
            measured, true = self.values[:, people]
            return people, centred(measured - true), true
        people, (first, second) = self.first_readings(2)
        return people, centred(second - first) / np.sqrt(2), (first + second) / 2

    def first_readings(self, count: int) -> tuple[Array, Array]:
        """Return the people with at least `count` readings, and their first `count` readings.

        Any shift between visits is taken out.
        """
        shifts = {column: np.mean(reading - base) for column, _, reading, base in self.pairs()}
        values = self.values - np.array([shifts.get(c, 0.0) for c in self.columns])[:, None]
        people = np.flatnonzero((~np.isnan(values)).sum(axis=0) >= count)
        order = np.argsort(np.isnan(values[:, people]), axis=0, kind="stable")[:count]
        return people, np.take_along_axis(values[:, people], order, axis=0)


def damage(recorded: VariableReadings, adjusted: VariableReadings) -> list[Finding]:
    """Look for codes and copies among the values as recorded. `adjusted` has any bias taken out."""
    recorded = replace(
        recorded, values=np.where(np.isnan(adjusted.values), np.nan, recorded.values)
    )
    return [*_codes(recorded, adjusted), *_copies(recorded)][:1]


def refutations(series: VariableReadings, recorded: VariableReadings) -> list[Finding]:
    """Return findings against classical error. `recorded` has the readings with their bias."""
    checks = (
        (_bias, _flattening) if series.is_validation else (shift_between_visits, _unequal_spread)
    )
    findings = [finding for check in checks for finding in list(check(series))[:1]]
    if findings and has_chosen_people(recorded):
        findings = [replace(findings[0], remedy=f"{findings[0].remedy} {_IF_CHOSEN}")]
    can_be_logged = np.nanmin(recorded.values) > 0
    for side, value in recorded.bounds().items():
        share = recorded.share_at(value)
        if share < _SMALL_PILE:
            # A few people on a floor would pass for an error that changes with the level.
            is_clean = ~np.any(recorded.values == value, axis=0)
            series = replace(series, values=series.values[:, is_clean])
            recorded = replace(recorded, values=recorded.values[:, is_clean])
            if any(_uneven_error(series, can_be_logged)):
                return [*findings, _pile(series.name, side, value, share)]
        elif share > _LARGE_PILE or any(_uneven_error(series, can_be_logged)):
            return [*findings, _pile(series.name, side, value, share)]
    return [*findings, *_uneven_error(series, can_be_logged)]


def has_chosen_people(series: VariableReadings) -> bool:
    """Whether those with a further value differ in their first reading from those without."""
    values = series.values[:, ~np.isnan(series.values[0])]
    has_more = np.max(~np.isnan(values[1:]) * 1.0, axis=0)
    first = centred(values[0])
    if not 0 < has_more.sum() < len(first) or not first.any():
        return False
    powers = np.array([first, first**2])
    return bool(is_clear(mean_gaps(powers, has_more, np.ones(len(first)))[1]).any())


def _pile(name: str, side: str, value: float, share: float) -> Finding:
    example = "days without a food, or a limit of detection" if side == "floor" else "a top code"
    return Finding(
        "piled-readings",
        f"{share:.0%} of the readings of {name!r} lie on a {side} at {value:g}, as with {example}.",
        "Keep them. The error cannot be normal and even there, so trust only a straight line in "
        "CSGFormula with the identity link, which needs neither. Its slope is in a person's "
        "long-run mean reading.",
    )


def _codes(recorded: VariableReadings, adjusted: VariableReadings) -> Iterator[Finding]:
    """Warn of a reading that looks like a slip, or like a code such as 999 for a missing value."""
    bounds = recorded.bounds().values()
    is_episodic = 0 in bounds and recorded.share_at(0) > _LARGE_PILE
    for (column, reference, reading, base), (*_, first, second) in zip(
        recorded.pairs(), adjusted.pairs(), strict=True
    ):
        squares = (first - second - np.median(first - second)) ** 2
        suspects = [
            (abs(value - np.median(values)), name, value, values == value)
            for name, values in ((column, reading), (reference, base))
            for value in {values.min(), values.max(), _commonest(values)}.difference(bounds)
        ]
        for _, name, value, rows in sorted(suspects, key=lambda suspect: -suspect[0]):
            values = reading if name == column else base
            # Amounts of something rare have a long tail, in which a slip must stand well apart.
            if is_episodic and value <= 3 * values[~rows].max(initial=0):
                continue
            if _is_code(value, rows, values, squares):
                yield Finding(
                    "odd-reading",
                    f"The reading {name!r} of {recorded.name!r} is {value:g} in {rows.sum():,} "
                    f"row{'s' if rows.sum() > 1 else ''}, far from what the other readings "
                    "suggest.",
                    "If that is a slip, or a code for a reading that was not taken, it spoils "
                    "the error variance: set it to NaN.",
                )


def _commonest(values: Array) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _is_code(value: float, rows: Array, values: Array, squares: Array) -> bool:
    count = int(rows.sum())
    rest = ~rows
    if rest.sum() < 8 or not squares[rest].any():
        return False
    ratio = squares[rows].mean() / squares[rest].mean()
    others = values[rest]
    is_apart = count > 1 and np.abs(others - value).min() > 5 * others.std() > 0
    is_discordant = ratio > (4 if count > 2 else GROSS)
    is_discordant &= special.fdtrc(count, rest.sum(), ratio) < FALSE_ALARM / 100
    inflation = (squares.mean() - squares[rest].mean()) / 2
    return bool(is_apart or (is_discordant and inflation > MATERIAL * others.var() / 2))


def _copies(series: VariableReadings) -> Iterator[Finding]:
    """Warn if two columns are identical in more rows than rounding explains."""
    for column, reference, reading, base in series.pairs():
        # A floor, such as no cigarettes or a limit of detection, gives honest ties.
        is_bound = np.isin(reading, [min(reading.min(), base.min()), *series.bounds().values()])
        gaps = np.abs(reading - base)[~is_bound]
        ties = int(np.sum(gaps == 0))
        apart = gaps[gaps > 0]
        if len(apart):
            spread = np.sqrt(np.mean(apart**2))
            share = ties / len(gaps)
            by_rounding = min(apart.min() / spread, 1.0)
            if special.bdtrc(ties - 1, len(gaps), by_rounding) > FALSE_ALARM / 100:
                continue
            # Habits repeat, as with one serving a day, and a few ties cost little.
            if share < MATERIAL:
                continue
            if not series.matters(share * spread**2 / (1 if series.is_validation else 2)):
                continue
        if ties > 4:
            yield Finding(
                "copied-readings",
                f"The readings {column!r} and {reference!r} of {series.name!r} are identical "
                f"in {ties:,} of {len(reading):,} rows, more than rounding explains.",
                "If one was filled in from the other, the error variance is too small: give "
                "the readings as they were taken, with NaN for the rest.",
            )


def _bias(series: VariableReadings) -> Iterator[Finding]:
    for _, _, measured, true in series.pairs():
        errors = measured - true
        if is_clear(errors).any() and abs(errors.mean()) > 0.2 * errors.std(ddof=1):
            yield Finding(
                "constant-bias",
                f"The measured {series.name!r} differs from the true one by "
                f"{errors.mean():.3g} on average, but the correction assumes errors with mean "
                "0.",
                "Pass bias='~ 1' to from_validation.",
            )


def _flattening(series: VariableReadings) -> Iterator[Finding]:
    """Warn if the slope of the measured value on the true one is clearly not 1."""
    for _, _, measured, true in series.pairs():
        errors = centred(measured - true)
        products = errors * centred(true) + series.blur
        if not (is_clear(products).any() and series.matters(products.mean())):
            continue
        message = (
            f"The measured {series.name!r} rises by "
            f"{1 + products.mean() / (true.var() - series.blur):.2f} for each unit of the true "
            "one, but classical error needs 1, so the correction is biased."
        )
        with_measured = errors * centred(measured)
        is_berkson = abs(with_measured.mean()) < 0.3 * abs(products.mean())
        if products.mean() < 0 and (is_berkson or not is_clear(with_measured).any()):
            yield Finding(
                "berkson-error",
                f"{message} The truth seems to scatter around the measured value.",
                "That is Berkson error, which leaves a linear model unbiased: give an error "
                f"variance of 0.{'' if series.blur else IF_NOISY}",
            )
        else:
            yield Finding(
                "flattened-readings",
                message,
                "Pass bias='~ 1' to from_validation, or a formula with any covariate that the "
                f"error follows.{'' if series.blur else IF_NOISY}",
            )


def shift_between_visits(series: VariableReadings) -> Iterator[Finding]:
    pairs = list(series.pairs())
    shifts = []
    for column, reference, reading, base in pairs:
        gap = np.mean(reading - base)
        is_large = series.matters(gap**2 / len(series.columns))
        if is_large and is_clear(reading - base, tests=len(pairs)).any():
            direction = "higher" if gap > 0 else "lower"
            shifts.append(f"{column!r} reads {abs(gap):.3g} {direction} than {reference!r}")
    if shifts:
        yield Finding(
            "visit-shift",
            f"The readings of {series.name!r} shift between visits: on average "
            f"{', and '.join(shifts[:4])}. The shift is counted as error, so the fit is "
            "overcorrected.",
            "Pass shift=True to from_replicates.",
        )


def _unequal_spread(series: VariableReadings) -> Iterator[Finding]:
    """Pitman and Morgan's test: a difference and a sum covary by the difference in variance."""
    pairs = list(series.pairs())
    for column, reference, reading, base in pairs:
        products = centred(reading - base) * centred(reading + base)
        if series.matters(products.mean() / 2) and is_clear(products, tests=len(pairs)).any():
            yield Finding(
                "unequal-readings",
                f"The readings of {series.name!r} are not alike: {column!r} has the variance "
                f"{reading.var():.3g} and {reference!r} {base.var():.3g}, so their pooled error "
                "describes neither.",
                "Analyse their mean, whose error it does describe, or list only single "
                "readings from one instrument, in one unit. If one column is the true value, "
                "use from_validation.",
            )


def _uneven_error(series: VariableReadings, can_be_logged: bool) -> Iterator[Finding]:
    _, errors, level = series.errors()
    if not series.is_validation and len(series.columns) > 2:
        # A third reading gives a level that shares no error with the difference.
        _, triples = series.first_readings(3)
        if 2 * triples.shape[1] > len(errors):
            errors = (triples[1] - triples[0]) / np.sqrt(2)
            level = triples[2]
    if len(errors) < 15 or np.ptp(level) == 0 or not series.matters(series.variance):
        return
    sizes = np.abs(errors - np.median(errors))
    order = np.argsort(level, kind="stable")
    low, _, high = (np.sqrt(np.mean(third**2)) for third in np.array_split(sizes[order], 3))
    is_uneven = max(low, high) > UNEVEN_SPREAD * min(low, high)
    if is_uneven and is_clear(_ranks(sizes) * _ranks(level)).any():
        remedy = "Use a scale on which it is even."
        if high > low and can_be_logged:
            remedy = "Take the log of the readings and of the variable, and analyse those."
        yield Finding(
            "uneven-error",
            f"The error in {series.name!r} changes with its level: its standard deviation is "
            f"{low:.3g} in the lowest third and {high:.3g} in the highest. The correction "
            "assumes that it is unrelated to the true value.",
            remedy,
        )


def _ranks(values: Array) -> Array:
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return centred((np.cumsum(counts) - counts / 2)[codes])


def cumulants(series: VariableReadings) -> dict[int, float]:
    """Return one reading's third and fourth error cumulants, where they are clearly not 0."""
    people, errors, level = series.errors()
    variance = float(np.mean(errors**2))
    # Differences from a noisy reference have the shape of both errors together.
    if len(people) < 20 or variance == 0 or series.blur:
        return {}
    fourth = np.mean(errors**4) - 3 * variance**2
    by_order = {
        4: (fourth * (1 if series.is_validation else 2), fourth / variance**2, 24, len(people))
    }
    triples = series.first_readings(3)[1]
    if series.is_validation:
        third = np.mean(errors**3)
        by_order[3] = third, third / variance**1.5, 6, len(people)
    elif 4 * triples.shape[1] > len(people):
        third = 1.5 * np.mean(np.sum((triples - triples.mean(axis=0)) ** 3, axis=0))
        by_order[3] = third, third / variance**1.5, 9, triples.shape[1]
    else:
        # Two readings show skew only as a link between their mean and their squared difference.
        third = 2 * np.mean(centred(level) * errors**2)
        by_order[3] = third, third / (variance * level.std()), 8, len(people)
    return {
        order: float(value)
        for order, (value, standardised, null_variance, n) in by_order.items()
        if is_clearly_not_normal(order, standardised * np.sqrt(n / null_variance), n)
    }
