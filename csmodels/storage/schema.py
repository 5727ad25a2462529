"""The records of the saved format, and the classes that hold them today.

A record's name and fields are fixed once released. A class may move, or rename an attribute, if
its line here says how to get the same record from it.
"""

from dataclasses import dataclass
from typing import Any

from csmodels.core.expansion import EntireAtom
from csmodels.core.polynomial import Basis
from csmodels.core.splines import Spline
from csmodels.core.units import SamplingUnits
from csmodels.corrections.choices import (
    CorrectedScore,
    LatentCorrection,
    Naive,
    RegressionCalibration,
    Simex,
)
from csmodels.errors import Finding
from csmodels.fitting.bootstrap import BootstrapDraws
from csmodels.fitting.fit import Fit, Options
from csmodels.fitting.problem import FurtherOutcome, Problem
from csmodels.fitting.spec import Estimator, ModelSpec, Recalled
from csmodels.formula.atoms import Atom, AtomTable
from csmodels.formula.design import Design, DesignTerm
from csmodels.formula.scope import Scope
from csmodels.formula.syntax import Factor
from csmodels.frames.columns import Column
from csmodels.frames.row_index import RowIndex, SurveyDesign
from csmodels.frames.user_object import UserObject
from csmodels.measurement.bias import LinearBias
from csmodels.measurement.categories import Category, Misclassified
from csmodels.measurement.classical import NormalError
from csmodels.measurement.latent.step import LatentModel
from csmodels.measurement.linear_system import LinearSystem
from csmodels.measurement.misclassification import Confusion, Misclassification, Validated
from csmodels.measurement.readings.dependence import Departure
from csmodels.measurement.readings.reference import Reference
from csmodels.measurement.readings.regression import Bias
from csmodels.measurement.readings.tables import Readings
from csmodels.measurement.stated import StatedError
from csmodels.models.equations import CSEquations
from csmodels.models.error_covariance import ErrorCovariance
from csmodels.models.estimators import CSDR, CSIPW, CSGFormula
from csmodels.outcomes.cox import Cox
from csmodels.outcomes.families import Family
from csmodels.outcomes.glm import Regression
from csmodels.outcomes.matched import MatchedSets
from csmodels.outcomes.own.equations import OwnModel
from csmodels.outcomes.own.function import UserFunction
from csmodels.parts.cohort import Cohort
from csmodels.parts.noise import Noise
from csmodels.parts.published import Published, Use
from csmodels.results.curves import DoseResponse
from csmodels.results.diagnostics.overview import Diagnostics
from csmodels.results.diagnostics.readings import ErrorDiagnostics
from csmodels.results.pooling import PooledResults
from csmodels.results.refits.coefficients import CoefficientSensitivity
from csmodels.results.refits.comparison import Comparison
from csmodels.results.refits.sensitivity import Sensitivity
from csmodels.results.refits.stacked import Refit
from csmodels.results.reports.ratio_table import RatioTable
from csmodels.results.results import CSResults
from csmodels.weights.balance_model import BalanceModel, Given
from csmodels.weights.discrete import DiscreteModel
from csmodels.weights.dropout import DropoutModel
from csmodels.weights.entropy import Balanced
from csmodels.weights.known import WeightFunction
from csmodels.weights.normal import NormalModel

FORMAT_VERSION = 3


@dataclass(frozen=True)
class Record:
    """`fields` lists attributes. One is saved without its underscore, or as ``saved=attribute``."""

    holder: type
    fields: str
    is_public: bool = False

    @property
    def attributes(self) -> dict[str, str]:
        pairs = (name.split("=") for name in self.fields.split())
        return {pair[0].lstrip("_"): pair[-1] for pair in pairs}

    def build(self, holder: type, values: dict[str, Any]) -> Any:
        if not self.is_public:
            return holder(**values)
        made: Any = object.__new__(holder)
        made.__dict__.update(values)
        return made


_REFITS = "fits=_refits _doses _original _varied _notes"
_DENSITY = "role responses design levels"

RECORDS = {
    "g-formula": Record(CSGFormula, "analysis=_spec", True),
    "ipw": Record(CSIPW, "analysis=_spec", True),
    "doubly robust": Record(CSDR, "analysis=_spec", True),
    "own equations": Record(CSEquations, "analysis=_spec", True),
    "results": Record(CSResults, "_model _options _fit _remembered", True),
    "pooled results": Record(PooledResults, "results", True),
    "curve": Record(DoseResponse, "_labels _estimates _description", True),
    "ratio table": Record(RatioTable, "_rows _ratios _title _notes _alpha _digits", True),
    "sensitivity": Record(Sensitivity, _REFITS, True),
    "sensitivity of coefficients": Record(CoefficientSensitivity, _REFITS, True),
    "comparison": Record(Comparison, _REFITS, True),
    "diagnostics": Record(
        Diagnostics,
        "weights positivity balance propensity_residuals goodness_of_fit groups influence "
        "monte_carlo_error _formula _outcome _notes square_balance "
        "proportional_hazards schoenfeld _shown_effects _indicator_sds true_values",
        True,
    ),
    "error covariance": Record(ErrorCovariance, "_stated", True),
    "error diagnostics": Record(ErrorDiagnostics, "estimates checks pairs _facts _notes", True),
    "misclassification": Record(Misclassification, "_confusion", True),
    "confusion": Record(Confusion, "matrices levels by groups validated published"),
    "validated": Record(Validated, "index true_column codes source propagate weights"),
    "misclassified": Record(Misclassified, "categories levels outcome"),
    "category": Record(
        Category,
        "name matrices groups records labels estimators=systems description findings published",
    ),
    "bias": Record(Bias, "coefficients slope names estimator=system design table by_row published"),
    "linear bias": Record(
        LinearBias,
        "name origin unit terms values base_slope true estimator=system names to_user description "
        "published is_outcome",
    ),
    "refit": Record(Refit, "name labels results curve failure"),
    "options": Record(
        Options,
        "cov_type method correction n_draws n_boot seed resample_seed start maxiter tol n_jobs "
        "progress",
    ),
    "corrected score": Record(CorrectedScore, ""),
    "latent": Record(LatentCorrection, ""),
    "latent model": Record(LatentModel, "design stated further logged is_normal"),
    "naive": Record(Naive, ""),
    "regression calibration": Record(RegressionCalibration, ""),
    "simex": Record(Simex, ""),
    "finding": Record(Finding, "code found remedy severity"),
    "fit": Record(
        Fit,
        "coefficients score points ip_weights nuisance influence replicates=bootstrap_draws "
        "findings cov checked published",
    ),
    "replicates": Record(BootstrapDraws, "seed numbers coefficients n_failed first_failure"),
    "analysis": Record(
        ModelSpec,
        "estimator problem sample=row_index variables levels offsets outcome_coding offset_column "
        "data_findings",
    ),
    "kind of estimator": Record(Estimator, "name has_outcome_model is_weighted"),
    "recalled": Record(Recalled, "noise description aspects changed names stated"),
    "problem": Record(
        Problem,
        "rows=recorded measurement weights=weight_models outcome exposures further_outcomes",
    ),
    "further outcome": Record(FurtherOutcome, "model response"),
    "rows": Record(Cohort, "atoms=workspace outcome offset weights=sampling_weights units"),
    "units": Record(SamplingUnits, "n_rows starts n_outside strata is_stratified"),
    "sample": Record(RowIndex, "index positions survey n_missing n_excluded"),
    "survey": Record(SurveyDesign, "cluster_of stratum_of has_groups has_strata"),
    "normal error": Record(
        NormalError,
        "noise entries estimators=systems origin names source is_propagated findings departures "
        "true_rows published",
    ),
    "published": Record(Published, "_value _se _ci", True),
    "use": Record(Use, "published quantity variable detail"),
    "reference": Record(Reference, "name columns values variance is_stated published"),
    "noise": Record(Noise, "variables cov pattern"),
    "estimator": Record(LinearSystem, "slots targets products"),
    "departure": Record(Departure, "variable order amounts finding remedy"),
    "stated error": Record(
        StatedError,
        "names matrix is_relative row_variances n_averaged readings source propagate findings "
        "biases use_true published",
    ),
    "readings": Record(
        Readings,
        "kind index columns values products counts is_diagonal key biases adjusted weights "
        "references",
    ),
    "normal density": Record(NormalModel, _DENSITY),
    "discrete density": Record(DiscreteModel, _DENSITY),
    "balance": Record(BalanceModel, f"{_DENSITY} degree terms"),
    "balanced terms": Record(Balanced, "exposures covariates products given pairs"),
    "given": Record(Given, _DENSITY),
    "dropout": Record(DropoutModel, "design has_outcome n_lost"),
    "known weights": Record(WeightFunction, "function columns probe"),
    "regression": Record(Regression, "name design family"),
    "cox": Record(
        Cox,
        "name design ties times strata ends constants n_events stratified_by is_split "
        "anchors unobserved other_codes entry_variables score n_competing starts stops",
    ),
    "matched sets": Record(
        MatchedSets,
        "name design ties times strata ends constants n_events stratified_by anchors score "
        "n_left_out",
    ),
    "own model": Record(OwnModel, "name design function start"),
    "own function": Record(UserFunction, "function columns integers"),
    "family": Record(Family, "name link=link_name score"),
    "design": Record(Design, "formula names terms basis"),
    "term": Record(DesignTerm, "name start stop atoms"),
    "basis": Record(Basis, "monomials reduction to_working to_user"),
    "factor": Record(Factor, "label source variables"),
    "atoms": Record(AtomTable, "atoms values columns levels state scope"),
    "atom": Record(Atom, "label variables source column centre scale coding entire rowwise"),
    "entire": Record(EntireAtom, "function argument centre scale spline"),
    "spline": Record(Spline, "knot first penultimate last bandwidth is_default"),
    "column": Record(Column, "name kind values levels"),
    "scope": Record(Scope, "functions values column_names"),
    "user object": Record(UserObject, "name data pickled python"),
}
