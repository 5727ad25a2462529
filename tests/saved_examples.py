"""One of everything that can be saved. Run this file to write the current format's test file."""

import copy
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from samples import confounded

import csmodels as csm
from csmodels.storage.schema import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
NEW_ROWS = {"A": [0.5, 1.0], "L": [0.1, -0.2], "V": [0, 1], "g": ["a", "c"], "w": [1.0, 2.0]}


def design_weights(data):
    return np.exp((data.A - 0.2 * data.L) ** 2 / 2 - data.A**2 / 2)


def half_square(values):
    return values**2 / 2


def make():
    data = confounded(120).set_axis([f"id{row}" for row in range(120)])
    data = data.assign(again=data.A_true + 0.4 * np.sin(np.arange(120)), stratum=data.cluster % 3)
    estimated = csm.ErrorCovariance.from_replicates(data, {"A": ["A", "again"]})
    survey = {"weights": "w", "groups": "cluster", "strata": "stratum", "subset": data.L > -1.5}
    plain = csm.CSGFormula("Y ~ A + L", data, me_cov={"A": 0.2})
    found = {
        "survey": csm.CSDR(
            "Y ~ A * V + bs(L, df=4) + C(g, Sum)",
            data,
            propensity="A ~ scale(L)",
            me_cov=estimated,
            **survey,
        ).fit(cov_type="jackknife"),
        "transforms": csm.CSGFormula(
            "count ~ center(A) + exp(A / 3):V + half_square(L) + offset(log(w))",
            data,
            me_cov={"A": data.w / 20},
            family=sm.families.Poisson(),
        ).fit(method="monte-carlo", n_draws=10, rng=0),
        "discrete": csm.CSIPW(
            "Y ~ A + g", data, propensity=["A ~ L", "g ~ V"], me_cov={"A": 0.1}
        ).fit(cov_type="bootstrap", n_boot=20, rng=0, progress=False),
        "known": csm.CSIPW(
            "Y ~ A", data, propensity=csm.KnownWeights(design_weights), me_cov=0.1
        ).fit(),
        "confounder": csm.CSGFormula(
            "Y ~ poly(A, 2) + L", data, me_cov={"A": 0.1, "L": 0.1}, exposures="A"
        ).fit(),
        "pooled": csm.pool([plain.fit(), plain.fit(method="monte-carlo", n_draws=2, rng=0)]),
        "simex": plain.fit(correction="simex", n_draws=5, rng=0),
        "without data": plain.fit(),
        "curve": plain.fit(cov_type="jackknife").dose_response([0, 1], reference=0.5),
        "sensitivity": plain.fit().sensitivity([0, 0.1], [0, 1]),
        "comparison": plain.fit().compare([0, 1], n_draws=2, rng=0),
        "diagnostics": csm.CSDR("Y ~ A + L", data, propensity="A ~ L", me_cov=0.1)
        .fit()
        .diagnostics(),
        "error": estimated.for_mean(2),
    }
    found["without data"].remove_data()
    return found | past_the_paper(data) | as_followed(data)


def past_the_paper(data):
    data = data.assign(time=1 + np.sin(np.arange(120)) ** 2)
    biased = csm.ErrorCovariance.from_validation(data, {"A": ("A", "A_true")}, bias="~ L")
    flipped = {"V": csm.Misclassification(sensitivity=0.95, specificity=0.9)}
    smooth = csm.CSGFormula("Y ~ smooth(A, df=3) + L", data, me_cov={"A": 0.1}).fit()
    cox = csm.CSGFormula("Surv(time, event) ~ A + L + strata(V)", data, me_cov={"A": 0.1}).fit()
    found = {
        "bias": csm.CSGFormula("Y ~ A + L", data, me_cov=biased).fit(),
        "misclassified": csm.CSGFormula("Y ~ V + L", data, misclassified=flipped).fit(),
        "balance": csm.CSIPW("Y ~ A", data, propensity=csm.Balance("A ~ L"), me_cov=0.1).fit(),
        "smooth": smooth,
        "cox": cox,
        "risks": cox.dose_response([0, 1], time=[1.2, 1.5]),
        "reliabilities": smooth.sensitivity(reliability=[1, 0.9], at=[0, 1]),
    }
    for name in ("bias", "misclassified", "cox"):
        found[f"{name} without data"] = copy.deepcopy(found[name])
        found[f"{name} without data"].remove_data()
    return found


def line(params, rows):
    residual = rows["Y"] - params[0] - params[1] * rows["A"]
    return [residual, residual * rows["A"]]


def as_followed(data):
    wave = np.sin(np.arange(120))
    data = data.assign(time=1 + wave**2, cause=np.arange(120) % 3, pair=np.arange(120) // 4)
    data = data.assign(seen=data.Y.where(wave < 0.8), once=data.A_true - 0.3 * np.roll(wave, 11))
    data = data.assign(asked=1 + 0.7 * data.Y + 0.2 * wave)
    stated, logit = {"me_cov": {"A": 0.1}}, {"family": sm.families.Binomial()}
    reference = csm.ErrorCovariance.from_validation(data, {"A": ("A", ["again", "once"])})
    outcome = csm.ErrorCovariance.from_validation(data, {"asked": ("asked", "Y")}, bias="~ V")
    competing = "Surv(time, cause == 1, competing=cause == 2) ~ A + L"
    models = {
        "latent": csm.CSGFormula(
            "event ~ I(A > 0) + L", data, latent=csm.Latent(), **stated, **logit
        ),
        "dropout": csm.CSGFormula("seen ~ A + L", data, dropout="~ A + L", **stated),
        "cox competing": csm.CSGFormula(competing, data, **stated),
        "matched": csm.CSGFormula("event ~ A + L + strata(pair)", data, **stated, **logit),
        "published": csm.CSGFormula("Y ~ A + L", data, me_cov={"A": csm.Published(0.1, se=0.02)}),
        "reference": csm.CSGFormula("Y ~ A + L", data, me_cov=reference),
        "biased outcome": csm.CSGFormula("asked ~ V + L", data, exposures="V", me_cov=outcome),
        "equations": csm.CSEquations(line, data, start={"level": 0, "A": 0}, **stated),
    }
    found = {name: model.fit() for name, model in models.items()}
    found["ratios"] = found["cox competing"].ratio_table()
    found["incidences"] = found["cox competing"].dose_response(time=[1.2, 1.5])
    for name in ("latent", "cox competing", "published"):
        found[f"{name} without data"] = copy.deepcopy(found[name])
        found[f"{name} without data"].remove_data()
    return found


def numbers(name, saved):
    """Everything that must survive, including a refit."""
    if name == "error":
        return saved.cov.to_numpy().ravel()
    if name == "diagnostics":
        return np.r_[saved.weights, saved.influence["distance"], saved.balance["after"]]
    if not hasattr(saved, "params"):
        return saved.summary_frame().select_dtypes("number").to_numpy().ravel()
    parts = [saved.params, saved.conf_int(), saved.cov_params()]
    if name not in ("matched", "equations"):
        parts.append(saved.predict(pd.DataFrame(NEW_ROWS)))
    if name not in ("matched", "equations") and not name.endswith("without data"):
        doses = {key: NEW_ROWS[key] for key in saved.model.exposures}
        curve = saved.dose_response(doses, time=1.5 if name.startswith("cox") else None)
        parts += [curve.summary_frame().iloc[:, -4:], saved.predict()]
    if name != "pooled" and not name.endswith("without data"):
        other = "jackknife" if name == "smooth" else "bias-corrected"
        parts.append(saved.get_robustcov_results(other).bse)
    return np.concatenate([np.ravel(part) for part in parts])


if __name__ == "__main__":
    # Imported by name, so that the saved functions point at this module and not at __main__.
    from saved_examples import make as make_importable

    contents = {
        name: (saved, numbers(name, saved).tolist()) for name, saved in make_importable().items()
    }
    stem = "_".join([f"format_{FORMAT_VERSION}", *sys.argv[1:]])
    with open(SAVED / f"{stem}.pickle", "xb") as file:
        pickle.dump(contents, file, protocol=4)
