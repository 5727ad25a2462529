"""Bias and interval coverage where the package goes past the paper.

    python benchmarks/intervals.py [names] [--datasets 1000] [--jobs 2]

It prints one Markdown table for each study.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

import csmodels as csm
from csmodels.datasets import Study1, Study2, Study3

COV_TYPES = ("sandwich", "bias-corrected", "jackknife")
STUDY3 = {"formula": "Y ~ A*L1 + A*L2", "propensity": "A ~ L1 + L2", "me_cov": {"A": 0.02}}
DOSES = {"A": np.linspace(-0.5, 0.5, 21)}


def study1_curve(data):
    model = csm.CSGFormula("Y ~ A + I(A^2) + I(A^3) + L", data, me_cov=Study1().me_cov)
    return {kind: model.fit(cov_type=kind).dose_response({"A": 1}) for kind in COV_TYPES}


def study3_slope(data):
    weights = (
        csm.two_phase_weights(data, sampled="sampled", strata="Y") if "sampled" in data else None
    )
    model = csm.CSDR(data=data, weights=weights, **STUDY3)
    return {kind: model.fit(cov_type=kind).contrast(0.5, -0.5) for kind in COV_TYPES}


def small_samples(run):
    for name, study, n, analysis, truth in [
        ("Study 1, n = 400, mean at 1", Study1(), 400, study1_curve, 0.75),
        ("Study 3, n = 400, DR slope", Study3(), 400, study3_slope, 0.175),
        ("Two-phase, 5% sub-cohort, DR slope", Study3(subcohort=0.05), 2000, study3_slope, 0.175),
    ]:
        yield run(partial(study.sample, n), {name: analysis}, truth=truth)


def both_covariances(model):
    return {kind: model.fit(cov_type=kind) for kind in ("sandwich", "jackknife")}


def with_pilot(rng):
    return Study2().sample(800, rng=rng), Study2().pilot(10, replicates=5, rng=rng)


def pilot_slope(both, propagate):
    data, pilot = both
    columns = {name: [f"{name}_{j}" for j in range(1, 6)] for name in ("A1", "A2")}
    error = csm.ErrorCovariance.from_replicates(pilot, columns, propagate=propagate)
    propensity = ["A1 ~ L + I(L^2)", "A2 ~ L + I(L^2)"]
    return both_covariances(csm.CSIPW("Y ~ A1 + A2", data, propensity=propensity, me_cov=error))


def pilot(run):
    analyses = {
        "taken as known": partial(pilot_slope, propagate=False),
        "propagated": partial(pilot_slope, propagate=True),
    }
    yield run(with_pilot, analyses, truth={"A1": 1, "A2": 1})


def mixed_exposures(rng, n=2000):
    confounder = rng.normal(size=n)
    binary = rng.binomial(1, 1 / (1 + np.exp(-0.6 * confounder)))
    true = rng.normal(0.3 * confounder + 0.3 * binary)
    outcome = rng.normal(0.5 * true + binary + confounder)
    return pd.DataFrame({"Y": outcome, "A": rng.normal(true, 0.5), "B": binary, "L": confounder})


def mixed_fit(data, kind, formula):
    return both_covariances(
        kind(formula, data, propensity=["B ~ L", "A ~ L + B"], me_cov={"A": 0.25})
    )


def design_weights(d):
    """The dose is drawn from N(0.3 L + 0.3 B, 1), and B from a logistic model in L."""
    chance = 1 / (1 + np.exp(-0.6 * d.L))
    dose = np.exp((d.A - 0.3 * d.L - 0.3 * d.B) ** 2 / 2 - (d.A - 0.15) ** 2 / 2)
    return dose * 0.5 / np.where(d.B == 1, chance, 1 - chance)


def known_fit(data):
    known = csm.KnownWeights(design_weights)
    return both_covariances(
        csm.CSIPW("Y ~ A + B", data, propensity=known, me_cov={"A": 0.25, "B": 0})
    )


def exposures(run):
    analyses = {
        "IPW, fitted weights": partial(mixed_fit, kind=csm.CSIPW, formula="Y ~ A + B"),
        "DR, fitted weights": partial(mixed_fit, kind=csm.CSDR, formula="Y ~ A + B + L"),
        "IPW, known weights": known_fit,
    }
    yield run(mixed_exposures, analyses, truth={"A": 0.5, "B": 1})


def three_estimators(analysis, **options):
    kinds = {"g-formula": csm.CSGFormula, "IPW": csm.CSIPW, "DR": csm.CSDR}
    return {name: partial(analysis, kind=kind, **options) for name, kind in kinds.items()}


def whole_curve(data, kind):
    """Return an interval that holds 0 exactly when the band covers the whole true curve."""
    formula = "Y ~ A" if kind is csm.CSIPW else STUDY3["formula"]
    propensity = None if kind is csm.CSGFormula else STUDY3["propensity"]
    results = kind(formula, data, propensity=propensity, me_cov=STUDY3["me_cov"]).fit()
    curve, truth, found = results.dose_response(DOSES), Study3().dose_response(DOSES), {}
    for name in ("pointwise", "simultaneous"):
        table = curve.summary_frame(simultaneous=name == "simultaneous")
        lower, upper = table["mean_ci_lower"] - truth, table["mean_ci_upper"] - truth
        covers = bool(((lower <= 0) & (upper >= 0)).all())
        found[name] = pd.DataFrame(
            {"estimate": [0.0], "ci_lower": -1.0 if covers else 1.0, "ci_upper": 1.0}
        )
    return found


def bands(run):
    yield run(partial(Study3().sample, 2000), three_estimators(whole_curve), truth=0).drop(
        columns=["bias", "ese", "ase", "bias / ese"]
    )


def noisy_confounder(rng, n=2000):
    confounder = rng.normal(size=n)
    true = rng.normal(0.3 * confounder)
    columns = {"A": rng.normal(true, 0.5), "L": rng.normal(confounder, np.sqrt(3 / 7))}
    outcome = rng.normal(0.5 * true + confounder)
    return pd.DataFrame(
        {**columns, "Y": outcome, "count": rng.poisson(np.exp(0.3 * (true + confounder)))}
    )


def linear_model(data, kind, me_cov):
    formula = "Y ~ A" if kind is csm.CSIPW else "Y ~ A + L"
    propensity = None if kind is csm.CSGFormula else "A ~ L"
    return kind(formula, data, propensity=propensity, exposures="A", me_cov=me_cov)


def slopes(data, kind, errors):
    found = {}
    for name, me_cov in errors.items():
        model = linear_model(data, kind, me_cov)
        found[name] = model.fit().contrast(1, 0)
        if name == "corrected":
            found["corrected, jackknife"] = model.fit(cov_type="jackknife").contrast(1, 0)
    return found


def confounder_slope(data, kind):
    errors = {"corrected": {"A": 0.25, "L": 3 / 7}, "error in L ignored": {"A": 0.25}}
    return slopes(data, kind, errors)


def confounder_level(data):
    errors = {"corrected": {"A": 0.25, "L": 3 / 7}, "error in L ignored": {"A": 0.25}}
    options = {"exposures": "A", "family": sm.families.Poisson()}
    return {
        name: csm.CSGFormula("count ~ A + L", data, me_cov=me_cov, **options).fit().dose_response(1)
        for name, me_cov in errors.items()
    }


def confounder(run):
    yield run(noisy_confounder, three_estimators(confounder_slope), truth=0.5)
    yield run(
        noisy_confounder, {"g-formula, log link, mean at 1": confounder_level}, truth=np.exp(0.345)
    )


def ragged_replicates(rng, n=2000):
    confounder = rng.normal(size=n)
    true = rng.normal(0.3 * confounder)
    readings = rng.normal(true[:, None], np.sqrt(0.5), (n, 4))
    readings[np.arange(4) >= rng.integers(1, 5, n)[:, None]] = np.nan
    data = pd.DataFrame(readings, columns=["a1", "a2", "a3", "a4"])
    return data.assign(A=data.mean(axis=1), L=confounder, Y=rng.normal(0.5 * true + confounder))


def replicates_slope(data, kind):
    error = csm.ErrorCovariance.from_replicates(data, {"A": ["a1", "a2", "a3", "a4"]})
    errors = {"corrected": error, "error ignored": {"A": 0}, "one reading assumed": error.cov}
    return slopes(data, kind, errors)


def replicates(run):
    yield run(ragged_replicates, three_estimators(replicates_slope), truth=0.5)


def comparator_slope(data):
    model = csm.CSIPW("Y ~ A", data, propensity="A ~ L", me_cov={"A": 0.25})
    options = {"regression-calibration": {}, "simex": {"n_draws": 20, "rng": 0}}
    return {
        name: model.fit(correction=name, **more).contrast(1, 0) for name, more in options.items()
    }


def simex_curve(data):
    model = csm.CSGFormula("Y ~ A + I(A^2) + I(A^3) + L", data, me_cov=Study1().me_cov)
    return {"simex": model.fit(correction="simex", n_draws=20, rng=0).dose_response({"A": 1})}


def exact_confounder(rng, n=500):
    confounder = rng.normal(size=n)
    true = rng.normal(0.3 * confounder)
    return pd.DataFrame(
        {"A": rng.normal(true, 0.5), "L": confounder, "Y": rng.normal(0.5 * true + confounder)}
    )


def comparators(run):
    yield run(exact_confounder, {"IPW slope": comparator_slope}, truth=0.5)
    yield run(partial(Study1().sample, 2000), {"Study 1, mean at 1": simex_curve}, truth=0.75)


STUDIES = {
    f.__name__: f
    for f in (small_samples, pilot, exposures, bands, confounder, replicates, comparators)
}


DIGITS = {
    "bias": 4,
    "median_bias": 4,
    "ese": 4,
    "ase": 4,
    "rmse": 4,
    "bias / ese": 2,
    "coverage": 1,
}


def simulate(generate, analyses, *, truth, datasets, jobs):
    with warnings.catch_warnings():
        # The table counts failures and warnings.
        warnings.simplefilter("ignore", csm.CSModelsWarning)
        results = csm.simulation.run(
            generate, analyses, truth=truth, n_datasets=datasets, rng=0, n_jobs=jobs, progress=False
        )
    table = results.summary().dropna(subset="truth")
    table["bias / ese"], table["coverage"] = table["bias"] / table["ese"], 100 * table["coverage"]
    table["rmse"] = np.hypot(table["bias"], table["ese"])
    labels = [name for name in ("method", "variant", "estimand") if name in table]
    labels = [name for name in labels if name != "estimand" or table[name].nunique() > 1]
    return table[[*labels, *DIGITS, "failed", "warned"]]


def markdown(table):
    shown = table.apply(
        lambda c: c.map(f"{{:.{DIGITS[c.name]}f}}".format if c.name in DIGITS else str)
    )
    rows = [list(shown), ["---"] * shown.shape[1], *shown.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main(studies, description):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(studies)}; all by default")
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    run = partial(simulate, datasets=options.datasets, jobs=options.jobs)
    for name in options.names or studies:
        print(f"\n## {name}\n\n{markdown(pd.concat(studies[name](run)))}", flush=True)


if __name__ == "__main__":
    main(STUDIES, __doc__)
