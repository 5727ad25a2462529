"""All that is taken from patsy, so that names, order and codings are those of statsmodels.

Some of it is internal to patsy. ``tests/formula/test_libraries.py`` holds what is relied on.
"""

from collections.abc import Collection, Hashable, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import patsy
from patsy.contrasts import code_contrast_matrix
from patsy.redundancy import pick_contrasts_for_term
from patsy.tokens import normalize_token_spacing

from csmodels.core.arrays import Array
from csmodels.errors import CSModelsError
from csmodels.formula import limits

F = TypeVar("F", bound=Hashable)

CONTRASTS = {name: getattr(patsy, name) for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")}


def spaced(source: str) -> str:
    return str(normalize_token_spacing(source))


def coding(levels: Sequence[Any], contrast: Any, reduced: bool) -> dict[str, Array]:
    """Return each column's value at each level, keyed by the suffix of its name."""
    contrasts = code_contrast_matrix(not reduced, list(levels), contrast, default=patsy.Treatment)
    if len(contrasts.matrix) != len(levels):
        raise CSModelsError(f"Its contrast needs one row for each of {len(levels)} levels.")
    return dict(zip(contrasts.column_suffixes, contrasts.matrix.T.copy(), strict=True))


def constraint(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R and q, for the hypothesis Rβ = q."""
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except patsy.PatsyError as error:
        raise ValueError(error) from None
    return parsed.coefs, parsed.constants[:, 0]


def arrange(
    terms: Sequence[tuple[F, ...]], categorical: Collection[F], spanning: Collection[F]
) -> list[tuple[tuple[F, ...], list[list[tuple[F, bool]]]]]:
    """Order terms as statsmodels does, and code them without redundant columns.

    Each term becomes one or more products of (factor, whether it loses a column). Factors in
    `spanning` have columns that sum to 1.
    """
    buckets: dict[frozenset[F], list[tuple[F, ...]]] = {frozenset(): []}
    for term in terms:
        buckets.setdefault(frozenset(f for f in term if f not in categorical), []).append(term)
    ordered = [term for bucket in buckets.values() for term in sorted(bucket, key=len)]
    if not spanning:
        return [(term, [[(factor, False) for factor in term]]) for term in ordered]

    spanned: dict[frozenset[F], set[Any]] = {}
    arranged = []
    n_spanned = 0
    for term in ordered:
        plain = frozenset(factor for factor in term if factor not in spanning)
        covered = spanned.setdefault(plain, set())
        n_spanned -= len(covered)
        products = [
            [(f, not is_full.get(f, True)) for f in term if f in plain or f in is_full]
            for is_full in pick_contrasts_for_term(SimpleNamespace(factors=term), plain, covered)
        ]
        # Each piece spanned takes a column at least, so a vast design is refused early.
        n_spanned += len(covered)
        limits.check_columns(n_spanned, "The formula")
        arranged.append((term, products))
    return arranged
