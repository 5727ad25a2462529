"""Balancing weights as the user asks for them, and the terms that they balance.

With f the exposures' terms, z the covariates' and v the numerator's, log w = λ'g for the products
g = f·z·v. Each is to have the mean that it would have if f depended on v alone.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from csmodels import arguments
from csmodels.core.arrays import independent
from csmodels.core.polynomial import Polynomial, multiply, polynomial_value
from csmodels.errors import CSModelsError
from csmodels.formula import limits
from csmodels.formula.atoms import AtomTable
from csmodels.formula.design import Design, build_design, design_of
from csmodels.formula.syntax import Factor, column_source
from csmodels.parts.weight import Setting, WeightModel, WeightSource
from csmodels.weights.balance_model import BalanceModel, Given
from csmodels.weights.densities import exposure_levels
from csmodels.weights.entropy import Balanced

ONE_TERM: Polynomial = {(): 1.0}


class Balance(WeightSource):
    """Weights that leave the true exposure uncorrelated with the covariates' terms.

    Pass it as ``propensity=``. It is entropy balancing, corrected for the error, and assumes no
    distribution for the exposure. It removes confounding by the listed terms and no others. With
    it, the default covariance is the jackknife.

    Parameters
    ----------
    formula : str
        The exposures, continuous or discrete, and the terms to balance: ``"A + T ~ L + I(L^2)"``.
    degree : {1, 2}
        2 also balances the exposures' squares and products. A curved structural model needs that,
        and so does an effect that varies with the covariates.

    Examples
    --------
    >>> import csmodels as csm
    >>> data, weights = csm.datasets.Study3().sample(2000, rng=0), Balance("A ~ L1 + L2")
    >>> csm.CSIPW("Y ~ A", data, propensity=weights, me_cov={"A": 0.02}).fit().cov_type
    'jackknife'
    """

    def __init__(self, formula: str, degree: int = 1) -> None:
        if not isinstance(formula, str):
            raise CSModelsError(
                f"Balance needs one formula, such as 'A1 + A2 ~ L', not {formula!r}."
            )
        if not arguments.is_number(degree) or degree not in (1, 2):
            raise CSModelsError(
                f"degree must be 1 or 2, not {degree!r}. Higher powers of the exposure cannot be "
                "corrected in a weight; put those of a covariate in the formula."
            )
        self.formula = formula
        self.degree = int(degree)

    @property
    def _formulas(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.formula,)

    def __repr__(self) -> str:
        return f"Balance({self.formula!r}, degree={self.degree})"

    def _bind(self, setting: Setting) -> tuple[WeightModel, ...]:
        (formula,) = setting.formulas
        builder = setting.builder
        table = setting.builder.table
        assert setting.numerator is not None
        design, numerator = (
            build_design(f.with_intercept(), builder) for f in (formula, setting.numerator)
        )
        names = tuple(formula.left_variables)
        first = [(name, term) for name in names for term in _exposure_terms(setting, name)]
        second = [
            multiply(a, b)
            for (name, a), (other, b) in combinations_with_replacement(first, 2)
            if name != other or name not in setting.levels
        ]
        exposures = _distinct([ONE_TERM, *(term for _, term in first), *second], table)
        given = numerator.basis.columns()
        covariates = design.basis.columns()
        if len(given) > 1:
            limits.check_columns(
                len(given) * (len(covariates) + len(given)), "With this numerator, Balance"
            )
            covariates = _distinct(
                [multiply(v, z) for v in given for z in covariates + given], table
            )
        crossed = len(exposures) if self.degree == 2 else 1 + len(first)
        pairs = [
            (f, z)
            for f in range(len(exposures))
            for z in range(len(covariates) if f < crossed else 1)
        ]
        limits.check_columns(len(pairs), repr(self))
        products = [multiply(exposures[f], covariates[z]) for f, z in pairs]
        f, z, g = (
            _design(self.formula, polynomials, table)
            for polynomials in (exposures, covariates, products)
        )
        balanced = Balanced(f, z, g, numerator, np.array(pairs).T)
        return BalanceModel("propensity", names, design, (), self.degree, balanced), Given(
            "numerator", names, numerator
        )


def _exposure_terms(setting: Setting, name: str) -> list[Polynomial]:
    if name not in setting.levels:
        return [{(setting.builder.table.variable(name),): 1.0}]
    exposure_levels(setting, name)
    as_factor = Factor(name, f"factor({column_source(name)})", (name,))
    return list(setting.builder.columns(as_factor, reduced=True).values())


def _distinct(terms: list[Polynomial], table: AtomTable) -> list[Polynomial]:
    """Drop the terms that earlier ones determine, as products of indicators repeat or vanish."""
    values = np.array(np.broadcast_arrays(*(polynomial_value(t, table.values) for t in terms)))
    return [terms[j] for j in independent(values @ values.T)]


def _design(formula: str, terms: list[Polynomial], table: AtomTable) -> Design:
    leading = [max((len(m), abs(size), m) for m, size in term.items())[2] for term in terms]
    return design_of(formula, terms, leading, table)
