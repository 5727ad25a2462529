"""Limits on a formula's size, set well above real use so that a slip fails fast."""

from csmodels.errors import CSModelsError

MAX_COLUMNS = 2_000
MAX_DEGREE = 20
MAX_SPLINE = 100
MAX_INTERACTION = 8
MAX_CHARACTERS = 100_000


def check_columns(count: float, what: str) -> None:
    if count > MAX_COLUMNS:
        raise CSModelsError(
            f"{what} would give at least {count:,.0f} design columns, and the limit is "
            f"{MAX_COLUMNS:,}. Use fewer terms or levels. An ID belongs in groups=, not in the "
            "formula."
        )


def check_spline(size: float) -> None:
    """A basis is computed before the design's columns are counted, so it has a limit of its own."""
    if size > MAX_SPLINE:
        raise CSModelsError(
            f"It asks for {size:,.0f} knots or degrees of freedom, and the limit is {MAX_SPLINE}. "
            "Use fewer."
        )


def check_degree(degree: float) -> None:
    if degree > MAX_DEGREE:
        raise CSModelsError(
            f"Its degree is {degree:g}, and the limit is {MAX_DEGREE}. Use a lower power."
        )
