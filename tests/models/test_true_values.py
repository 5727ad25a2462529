"""Each cell of the manual's tables of what combines, at real error, against the true values' fit.

Every person is repeated at a few values of the error, weighted by their probabilities. A sum over
those rows is then its expectation, so a right correction gives the true values' fit to many digits,
with no sampling error to hide behind.
"""

import pickle
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from samples import MODELS, WEIGHTS, what_combines
from scipy import special

import csmodels as csm
from csmodels import ErrorCovariance as Error

# The repeated rows look odd to the checks, which other tests cover.
pytestmark = pytest.mark.filterwarnings("ignore::csmodels.CSModelsWarning")
TABLE = what_combines()


def cohort(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"L": rng.normal(size=n), "V": rng.integers(2, size=n)})
    data["T"], data["A"] = rng.integers(2, size=n), rng.normal(0.2 * data.L)
    eta = 0.6 * data.A + 0.6 * data["T"] + 0.6 * data.L + 0.6 * data.V - 1
    data["Y"], data["time"] = rng.binomial(1, special.expit(eta)), rng.exponential(np.exp(-eta))
    data["Z"], data["other"] = rng.gamma(4, np.exp(eta / 2) / 4), rng.random(n) < 0.3
    return data.assign(stays=rng.random(n) < special.expit(1.5 + 0.4 * data.A), w=1.0)


DATA = cohort(200)


@dataclass
class Misrecording:
    """`record(rows, k)` gives the k-th way to misrecord `name`, and its probability in each row."""

    name: str
    options: dict
    record: object
    n_ways: int

    def applied(self, data):
        ways = (self.record(data, k) for k in range(self.n_ways))
        copies = [
            data.assign(**{self.name: values}, w=data.w * chance, way=k)
            for k, (values, chance) in enumerate(ways)
        ]
        return pd.concat(copies, ignore_index=True)


def normal(name, me_cov, variance, line=(0, 0, 1)):
    nodes, weights = special.roots_hermitenorm(6)

    def record(rows, k):
        level = line[0] + line[1] * rows.L + line[2] * rows[name]
        return level + nodes[k] * variance**0.5, weights[k] / weights.sum()

    return Misrecording(name, {"me_cov": me_cov}, record, len(nodes))


def flipped(name):
    def record(rows, k):
        wrong = np.where(rows[name] == 1, 0.1, 0.05)
        return (1 - rows[name], wrong) if k else (rows[name], 1 - wrong)

    accuracy = csm.Misclassification(sensitivity=0.9, specificity=0.95)
    return Misrecording(name, {"misclassified": {name: accuracy}}, record, 2)


def pilot():
    """Its errors are exactly uncorrelated with each other and with the rest."""
    draws = np.random.default_rng(1).normal(size=(400, 6))
    draws[:, 0] = 1
    _, true, covariate, own, first, second = 20 * np.linalg.qr(draws)[0].T
    readings = {"m1": true + 0.3 * first, "m2": true + 0.3 * second}
    biased = 1 + 0.2 * covariate + 0.7 * true + 0.2 * own
    return pd.DataFrame({"true": true, "L": covariate, "A": biased, **readings})


def estimated(error, line=(0, 0, 1)):
    return normal("A", error, error.cov.iloc[0, 0], line)


LINE = (1, 0.2, 0.7)
ERRORS = {
    "Stated, in A": normal("A", {"A": 0.1}, 0.1),
    "Published, in A": normal("A", {"A": csm.Published(0.1, se=0.01)}, 0.1),
    "Estimated, in A": estimated(Error.from_replicates(pilot(), {"A": ["m1", "m2"]})),
    "Linear bias in A": estimated(
        Error.from_validation(pilot(), {"A": ("A", "true")}, bias="~ L"), LINE
    ),
    "The same, by a noisy reference": estimated(
        Error.from_validation(pilot(), {"A": ("A", ["m1", "m2"])}, bias="~ L"), LINE
    ),
    "In a continuous confounder": normal("L", {"L": 0.1}, 0.1),
    "Misclassified exposure": flipped("T"),
    "Misclassified confounder": flipped("V"),
    "Misclassified outcome": flipped("Y"),
    "Biased outcome": normal("Z", Error({"Z": 0}, intercept=1, slope=0.7), 0, (1, 0, 0.7)),
}
SMOOTH = "smooth(A, knots=[-1, 0, 1], bandwidth=1)"
LOGIT = {"family": sm.families.Binomial()}
OUTCOMES = {
    "Identity link": ("{} ~ A", {}),
    "Log link": ("{} ~ A", {"family": sm.families.Poisson()}),
    "Logit link": ("{} ~ A", LOGIT),
    "`Surv`": ("Surv(time, {}) ~ A", {"ties": "breslow"}),
    "`smooth(A)`, identity link": ("{} ~ " + SMOOTH, {}),
    "`smooth(A)`, otherwise": ("{} ~ " + SMOOTH, LOGIT),
    "`dropout=`": ("{} ~ A", {"dropout": "~ A + L + V"}),
    "`competing=`": ("Surv(time, {0}, competing=other & ({0} == 0)) ~ A", {"ties": "breslow"}),
}


def outcome_of(error):
    return "Z" if error == "Biased outcome" else "Y"


def assert_undone(corrected, true):
    """The error must matter, and the correction must remove all but a trace of its effect."""
    naive = corrected.model.fit(correction="naive")
    assert np.abs(naive.params - true.params).max() > 20 * 5e-5
    assert_allclose(corrected.params, true.params, atol=5e-5)


def assert_survives(results):
    """Another covariance, pooled with itself and saved, keeps the estimates."""
    jackknife = results.get_robustcov_results("jackknife")
    pooled = pickle.loads(pickle.dumps(csm.pool([jackknife, jackknife])))
    assert_allclose(pooled.params, results.params, atol=1e-7)
    assert_allclose(pooled.bse, results.bse, rtol=0.25)


def test_the_manual_lists_these_kinds():
    assert list(TABLE.index) == list(ERRORS)
    assert list(TABLE) == [*OUTCOMES, "Matched sets", "`latent`", "`CSEquations`"]


def model_of(kind, weights, outcome, name, data, options):
    start, given = OUTCOMES[outcome]
    formula = f"{start.format(name)} + T" + " + L + V" * (kind is not csm.CSIPW)
    if "dropout" in given:
        data = data.assign(**{name: data[name].where(data.stays)})
    shared = {"propensity": WEIGHTS[weights], "exposures": ["A", "T"], "weights": "w"}
    return kind(formula, data, **shared, **given, **options)


@cache
def on_true_values(*cell):
    return model_of(*cell, DATA, {"me_cov": {}}).fit()


@pytest.mark.parametrize(("kind", "weights"), MODELS, ids=lambda v: getattr(v, "__name__", v))
@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("error", ERRORS)
def test_a_cell_gives_the_true_values_fit_or_is_refused(error, outcome, kind, weights):
    cell = kind, weights, outcome, outcome_of(error)

    def fit():
        model = model_of(*cell, ERRORS[error].applied(DATA), ERRORS[error].options)
        return model.fit(cov_type="sandwich")

    stated = TABLE.loc[error, outcome]
    is_unheld = "confounder" in error and (kind, weights) == (csm.CSIPW, "known")
    if stated == "Refused" or (stated, weights) == ("All but `KnownWeights`", "known") or is_unheld:
        with pytest.raises(csm.CSModelsError, match=r"Surv|smooth|no formula|Binomial"):
            fit()
        return
    assert stated in ("All", "All but `KnownWeights`")
    corrected, true = fit(), on_true_values(*cell)
    assert_undone(corrected, true)
    when = {"time": 1} if "Surv" in true.model.formula else {}
    if not when or error != "In a continuous confounder":
        doses = {"A": [0, 1], "T": [0, 1]}
        curves = (r.dose_response(doses, **when).summary_frame()["mean"] for r in (corrected, true))
        assert_allclose(*curves, atol=5e-5)
    if kind is csm.CSGFormula:
        assert_survives(corrected)


@pytest.mark.parametrize("error", ERRORS)
def test_matched_sets(error):
    """Each pair is repeated at every combination of its two people's errors."""
    name = outcome_of(error)
    cases, controls = (DATA[y == DATA.Y].head(50).assign(pair=range(50)) for y in (1, 0))
    wrong = ERRORS[error]
    both = wrong.applied(cases).merge(wrong.applied(controls), on="pair", suffixes=("", " 2"))
    second = both[[f"{column} 2" for column in DATA]].set_axis(list(DATA), axis=1)
    recorded = pd.concat([both[list(DATA)], second]).assign(pair=[*both.index] * 2)
    recorded = recorded.reset_index(drop=True).assign(w=[*both.w * both["w 2"]] * 2)

    def model(data, kind=csm.CSGFormula, **options):
        formula = f"{name} ~ A + T + L + V + strata(pair)"
        return kind(formula, data, exposures="A", weights="w", score="exact", **LOGIT, **options)

    if TABLE.loc[error, "Matched sets"] == "Refused":
        with pytest.raises(csm.CSModelsError, match=r"[Mm]atched|Binomial"):
            model(recorded, **wrong.options).fit()
        return
    corrected = model(recorded, **wrong.options).fit()
    assert_undone(corrected, model(pd.concat([cases, controls]), me_cov={}).fit())
    assert_survives(corrected)
    with pytest.raises(csm.CSModelsError, match="CSGFormula"):
        model(recorded, csm.CSDR, propensity="A ~ L", **wrong.options)


@pytest.mark.parametrize("error", ERRORS)
def test_own_equations(error):
    def poisson(params, rows):
        design = [1, rows.A, rows["T"], rows.L, rows.V]
        left = rows[outcome_of(error)] - np.exp(sum(map(np.multiply, params, design)))
        return [left * column for column in design]

    def fit(data, **options):
        start = dict.fromkeys("1ATLV", 0)
        return csm.CSEquations(poisson, data, start=start, weights="w", **options).fit()

    assert TABLE.loc[error, "`CSEquations`"] == "Yes"
    corrected = fit(ERRORS[error].applied(DATA), **ERRORS[error].options)
    assert_undone(corrected, fit(DATA, me_cov={}))
    assert_survives(corrected)


@pytest.mark.parametrize("outcome", list(OUTCOMES)[:4])
@pytest.mark.parametrize("error", ERRORS)
def test_latent(error, outcome):
    """It is not exact in a sample, whose true values are never quite of the model's shape."""
    data, wrong = cohort(3000 if outcome == "`Surv`" else 1000), ERRORS[error]
    start, given = OUTCOMES[outcome]
    formula = f"{start.format(outcome_of(error))} + T + L + V"

    def model(rows, kind=csm.CSGFormula, **options):
        return kind(formula, rows, exposures="A", weights="w", **given, **options)

    recorded, options = wrong.applied(data), wrong.options | {"latent": csm.Latent()}
    if error == "Biased outcome":
        # The true values of some other variable are what is modelled.
        recorded = ERRORS["Stated, in A"].applied(recorded[recorded.way == 0])
        options["me_cov"] = Error({"Z": 0, "A": 0.1}, intercept={"Z": 1}, slope={"Z": 0.7})
    if "Refused" in (TABLE.loc[error, "`latent`"], TABLE.loc[error, outcome]):
        with pytest.raises(csm.CSModelsError, match=r"latent|Surv|Binomial"):
            model(recorded, **options).fit()
        return
    corrected, true = model(recorded, **options).fit(), model(data, me_cov={}).fit()
    naive = corrected.model.fit(correction="naive")
    left, bias = (np.abs(fit.params - true.params).max() for fit in (corrected, naive))
    assert left < 0.2 * bias
    with pytest.raises(csm.CSModelsError, match="latent"):
        model(recorded, csm.CSDR, propensity="A ~ L", **options)
