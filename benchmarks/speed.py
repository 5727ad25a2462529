"""Time and memory, as ratios of medians of interleaved repeats.

    python benchmarks/speed.py [names]

Our time runs from formulas and a DataFrame to coefficients, their errors, and a ten-dose curve
with its errors. The baseline is statsmodels' uncorrected analysis, which has no curve.
"""

import argparse
import collections
import cProfile
import multiprocessing
import os
import pstats
import resource
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from delicatessen import MEstimator
from lifelines import CoxPHFitter

import csmodels as csm
from csmodels.datasets import Study3

OUTCOME, PROPENSITY, ERROR = "Y ~ A*L1 + A*L2", "A ~ L1 + L2", 0.02
DOSES = np.linspace(-0.4, 0.4, 10)
SECONDS_PER_COMPARISON = 4


def medians(*functions, repeats=5):
    """Run the functions in turn, at least so many times each after a warm-up."""
    times, started = [], time.perf_counter()
    while len(times) <= repeats or time.perf_counter() - started < SECONDS_PER_COMPARISON:
        times.append([])
        for function in functions:
            start = time.perf_counter()
            function()
            times[-1].append(time.perf_counter() - start)
    return np.median(times[1:], axis=0)


def report(work, ours, other):
    times = f"{1e3 * ours:,.1f} | {1e3 * other:,.1f}"
    print(f"| {work} | {times} | {ours / other:.2f} |", flush=True)


def analyse(model, doses, **options):
    results = model.fit(progress=False, **options)
    return results.params, results.bse, results.dose_response(doses).summary_frame()


def study3_model(data):
    return csm.CSDR.from_formula(OUTCOME, data, propensity=PROPENSITY, me_cov={"A": ERROR})


def study3(data, doses=DOSES, **options):
    return analyse(study3_model(data), {"A": doses}, **options)


def baseline(data, outcome, propensity, family=None):
    weights = None
    if propensity is not None:
        residuals, centred = smf.ols(propensity, data).fit().resid, data["A"] - data["A"].mean()
        d, t = np.mean(residuals**2), np.mean(centred**2)
        weights = np.sqrt(d / t) * np.exp(residuals**2 / (2 * d) - centred**2 / (2 * t))
    if family is None:
        results = smf.wls(outcome, data, weights=weights).fit(cov_type="HC0")
    else:
        results = smf.glm(outcome, data, family=family, var_weights=weights).fit(cov_type="HC0")
    return results.params, results.bse


def by_delicatessen(data, is_warm=True):
    """Study 3's DR estimator in closed form. A warm start solves the propensity models first."""
    y, a, l1, l2 = (data[name].to_numpy(float) for name in ("Y", "A", "L1", "L2"))
    z = np.array([np.ones_like(a), l1, l2])

    def psi(theta):
        gamma, (d, mean, t), level, slope, curve = np.split(theta, [3, 6, 9, 12])
        e, c = a - gamma @ z, a - mean
        gradient, growth = e / d - c / t, 1 + (1 / d - 1 / t) * ERROR
        shrunk = ERROR / growth
        log_weight = e**2 / (2 * d) - c**2 / (2 * t) - shrunk * gradient**2 / 2
        weight, shifted = np.exp(log_weight) * np.sqrt(d / t / growth), a - shrunk * gradient
        intercepts, slopes = level @ z, slope @ z
        residual = y - intercepts - slopes * shifted
        outcome = [z * weight * residual, z * weight * (residual * shifted + shrunk * slopes)]
        means = intercepts + DOSES[:, None] * slopes - curve[:, None]
        return np.vstack([z * e, e**2 - d - ERROR, c, c**2 - t - ERROR, *outcome, means])

    gamma, beta = np.zeros(3), np.zeros(6)
    if is_warm:
        gamma = np.linalg.lstsq(z.T, a, rcond=None)[0]
        beta = np.linalg.lstsq(np.vstack([z, z * a]).T, y, rcond=None)[0]
    nuisance = [*gamma, np.var(a - gamma @ z) - ERROR, a.mean(), a.var() - ERROR]
    estimator = MEstimator(psi, init=[*nuisance, *beta, *np.full(10, y.mean())])
    estimator.estimate()
    return estimator.theta[-10:], np.sqrt(np.diag(estimator.variance))[-10:]


def linear():
    data = Study3().sample(2000, rng=0)
    curve = study3(data)[2]
    for is_warm in (True, False):
        found = by_delicatessen(data, is_warm)
        np.testing.assert_allclose(found, curve[["mean", "mean_se"]].T, rtol=1e-4)
    ours, plain, warm, cold = medians(
        lambda: study3(data),
        lambda: baseline(data, OUTCOME, PROPENSITY),
        lambda: by_delicatessen(data),
        lambda: by_delicatessen(data, is_warm=False),
    )
    report("CS DR, n = 2,000, against the baseline", ours, plain)
    report("CS DR, n = 2,000, against delicatessen started at least squares", ours, warm)
    report("CS DR, n = 2,000, against delicatessen started at slopes of 0", ours, cold)
    data = Study3().sample(1_000_000, rng=0)
    times = medians(lambda: study3(data), lambda: baseline(data, OUTCOME, PROPENSITY))
    report("CS DR, n = 1,000,000, against the baseline", *times)


def wide_data(n, exposures):
    rng = np.random.default_rng(0)
    covariates = rng.normal(size=(n, 20))
    true = 0.05 * covariates.sum(axis=1)[:, None] + rng.normal(size=(n, len(exposures)))
    eta = -1 + 0.3 * true.mean(axis=1) + 0.08 * covariates.sum(axis=1)
    data = pd.DataFrame(covariates).add_prefix("L")
    right = " + ".join(data)
    data[exposures] = rng.normal(true, 0.4)
    data["count"], data["event"] = rng.poisson(np.exp(eta)), rng.binomial(1, 1 / (1 + np.exp(-eta)))
    return data, right


def nonlinear():
    data, right = wide_data(100_000, ["A"])
    for work, kind, outcome, propensity, family in [
        ("CS DR, Poisson", csm.CSDR, f"count ~ A + {right}", f"A ~ {right}", sm.families.Poisson()),
        ("g-formula, logit", csm.CSGFormula, f"event ~ A + {right}", None, sm.families.Binomial()),
    ]:

        def ours(kind=kind, outcome=outcome, propensity=propensity, family=family):
            model = kind(outcome, data, propensity=propensity, me_cov={"A": 0.16}, family=family)
            return analyse(model, {"A": DOSES})

        times = medians(ours, partial(baseline, data, outcome, propensity, family))
        report(f"{work}, n = 100,000, 20 covariates, against the baseline", *times)


def balance():
    data, right = wide_data(100_000, ["A"])

    def ours(propensity, cov_type):
        model = csm.CSIPW("count ~ A", data, propensity=propensity, me_cov={"A": 0.16})
        return analyse(model, {"A": DOSES}, cov_type=cov_type)

    for cov_type in ("sandwich", "jackknife"):
        weights = csm.Balance(f"A ~ {right}"), f"A ~ {right}"
        times = medians(*(partial(ours, propensity, cov_type) for propensity in weights))
        report(f"`Balance` against normal weights, n = 100,000, 20 terms, {cov_type}", *times)


def followed(n, covariates):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, covariates))).add_prefix("L")
    true = rng.normal(0.05 * data.sum(axis=1))
    failure, censoring = (
        rng.exponential(np.exp(-0.5 * true - 0.08 * data.sum(axis=1))),
        rng.uniform(0, 3, n),
    )
    return data.assign(
        A=rng.normal(true, 0.4), time=np.minimum(failure, censoring), event=failure < censoring
    )


def cox(data, with_curve=False):
    formula = f"Surv(time, event) ~ {' + '.join(data.columns[:-2])}"
    results = csm.CSGFormula(formula, data, me_cov={"A": 0.16}).fit(progress=False)
    return results.bse, with_curve and results.dose_response(DOSES, time=1).summary_frame()


def by_lifelines(data, robust):
    return CoxPHFitter().fit(data, "time", "event", robust=robust).standard_errors_


def survival():
    data = followed(20_000, 10)
    ours, robust, plain = medians(
        partial(cox, data), *(partial(by_lifelines, data, r) for r in (True, False)), repeats=2
    )
    report("Cox, n = 20,000, 10 covariates, against lifelines with robust errors", ours, robust)
    report("The same, against lifelines without them", ours, plain)
    data = followed(500_000, 20)
    times = medians(partial(cox, data, True), partial(by_lifelines, data, False), repeats=1)
    report("Cox with its risk curve, n = 500,000, 20 covariates, against lifelines' fit", *times)
    memory_row("The same", partial(cox, data, True))
    small, large = (partial(cox, followed(n, 10)) for n in (100_000, 1_000_000))
    report("Cox, 1,000,000 rows against 100,000", *medians(large, small))
    print(f"| The same, in peak memory | | | {peak_memory(large) / peak_memory(small):.2f} |")


def incidence():
    def curve(n):
        data = followed(n, 2)
        data["cause"] = data["event"] * np.random.default_rng(1).choice([1, 2], n)
        formula = "Surv(time, cause == 1, competing=cause == 2) ~ A + L0 + L1"
        model = csm.CSGFormula(formula, data, me_cov={"A": 0.16})
        return lambda: model.fit(progress=False).dose_response(DOSES, time=1).summary_frame()

    large, small = curve(200_000), curve(20_000)
    report("An incidence curve, 200,000 rows against 20,000", *medians(large, small, repeats=1))
    memory_row("The same, at 200,000", large)


def latent():
    """A four-column spline with 10 covariates, through a model for the true values."""

    def sample(n):
        data = followed(n, 10)
        return data.assign(case=data["event"] * 1)

    def fit(data, left, term="smooth(A, df=4)", **options):
        formula = f"{left} ~ {term} + {covariates}"
        return csm.CSGFormula(formula, data, me_cov={"A": 0.16}, **options).fit(progress=False).bse

    data, small, logit = sample(100_000), sample(1000), {"family": sm.families.Binomial()}
    covariates = " + ".join(name for name in data if name.startswith("L"))
    logistic = partial(fit, left="case", latent=csm.Latent(), **logit)
    hazards = partial(fit, left="Surv(time, event)", latent=csm.Latent())
    spline = f"cr(A, df=4, constraints='center') + {covariates}"
    report(
        "Latent, logit, n = 100,000, against statsmodels",
        *medians(
            partial(logistic, data),
            lambda: smf.glm(f"case ~ {spline}", data, **logit).fit().bse,
            repeats=3,
        ),
    )
    spline = f"bs(A, df=4) + {covariates}"
    report(
        "Latent, Cox, n = 100,000, against lifelines",
        *medians(
            partial(hazards, data),
            lambda: CoxPHFitter().fit(data, "time", "event", formula=spline),
            repeats=1,
        ),
    )
    report(
        "Latent, logit, n = 1,000, against a corrected line",
        *medians(partial(logistic, small), partial(fit, small, "case", "A", **logit)),
    )
    report(
        "Latent, Cox, n = 1,000, against a corrected line",
        *medians(partial(hazards, small), partial(fit, small, "Surv(time, event)", "A")),
    )
    data = sample(1_000_000)
    for name, function in {"logit": logistic, "Cox": hazards}.items():
        memory_row(f"Latent, {name}, n = 1,000,000", partial(function, data))


def memory_row(work, function):
    print(f"| {work}: peak memory | | | {peak_memory(function):.2f} GB |", flush=True)


def smooths():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(50_000, 4)), columns=["A", "B", "D", "L"])
    data["Y"] = rng.normal(np.tanh(data["A"]) + data["L"])

    def fit(terms, rows, noisy):
        errors = dict.fromkeys(noisy, 0.2)
        model = csm.CSGFormula(f"Y ~ {terms} + L", data[:rows], me_cov=errors, exposures="A")
        return analyse(model, DOSES)

    times = medians(*(partial(fit, term, 50_000, "A") for term in ("smooth(A)", "poly(A, 4)")))
    report("`smooth` against a corrected quartic, n = 50,000", *times)
    added = [
        (" + ".join(f"smooth({v})" for v in names), 2000, names) for names in ("A", "AB", "ABD")
    ]
    one, two, three = medians(*(partial(fit, *arguments) for arguments in added))
    report("Two smooths with error against one, n = 2,000", two, one)
    report("Three against one", three, one)


def risks():
    def fit(n, terms, strata=1):
        data = followed(n, 1).assign(site=np.arange(n) % strata)
        formula = f"Surv(time, event) ~ {terms}"
        return csm.CSGFormula(formula, data, me_cov={"A": 0.16}).fit(progress=False)

    def curve(results, doses, **options):
        return lambda: results.dose_response(doses, **options).summary_frame()

    results, doses = fit(2000, "A * L0"), np.linspace(-1, 1, 50)
    few, many = np.linspace(0.1, 2, 40), np.linspace(0.1, 2, 400)
    times = medians(curve(results, doses, time=many), curve(results, doses, time=few), repeats=3)
    report("50 doses at 400 times against 40, n = 2,000", *times)
    work = "50 doses, 40 times and 10 values of a modifier"
    memory_row(work, curve(results, doses, time=few, by={"L0": DOSES}))
    for work, strata, measure in [("A risk", 2000, "risk"), ("A restricted mean", 19, "rmst")]:
        results = fit(200_000, "A + L0 + strata(site)", strata)
        work += f" over {strata:,} strata, n = 200,000"
        memory_row(work, curve(results, DOSES, time=0.5, measure=measure))


def categories():
    rng = np.random.default_rng(0)

    def sample(n, levels, names):
        data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["A", "Y"])
        for name in names:
            data["true"], other = rng.integers(levels, size=(2, n))
            data[name] = np.where(rng.random(n) < 0.1, other, data["true"])
        return data

    def fit(data, wrong):
        formula = "Y ~ A + " + " + ".join(f"C({name})" for name in wrong)
        model = csm.CSGFormula(formula, data, me_cov={"A": 0.1}, misclassified=wrong, exposures="A")
        return analyse(model, DOSES)

    stated = dict.fromkeys("UVW", csm.Misclassification(pd.DataFrame(0.9 * np.eye(5) + 0.02)))
    work = "125 misclassified combinations, n = 100,000"
    memory_row(work, partial(fit, sample(100_000, 5, "UVW"), stated))
    data = sample(4000, 40, "U")
    validated = csm.Misclassification.from_validation(data, measured="U", true="true")
    stated = csm.Misclassification(pd.DataFrame(0.9 * np.eye(40) + 0.1 / 40))
    times = medians(*(partial(fit, data, {"U": m}) for m in (validated, stated)), repeats=1)
    report("40 levels, validated against stated, n = 4,000", *times)


def peak_memory(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def exposures():
    names = [f"A{j}" for j in range(5)]
    data, left = wide_data(10_000, names)[0], " + ".join(names)

    def ours(noisy):
        model = csm.CSDR(
            f"count ~ {left} + L0 + L1",
            data,
            propensity=f"{left} ~ L0 + L1",
            me_cov=dict.fromkeys(noisy, 0.16),
            family=sm.families.Poisson(),
        )
        return analyse(model, dict.fromkeys(names, DOSES))

    times = medians(lambda: ours(names), lambda: ours(names[:1]))
    report("CS DR, log link, n = 10,000: five mismeasured exposures against one of five", *times)


def covariances():
    for n in (2000, 100_000):
        data = Study3().sample(n, rng=0)
        kinds = ("sandwich", "bias-corrected", "jackknife")
        plain, corrected, jackknife = medians(*(partial(study3, data, cov_type=k) for k in kinds))
        report(f"Bias-corrected against sandwich, n = {n:,}", corrected, plain)
        report(f"Jackknife against sandwich, n = {n:,}", jackknife, plain)


def refits():
    data, fractions = Study3().sample(2000, rng=0), np.linspace(0.01, 0.3, 20)
    model = study3_model(data)
    results = model.fit()
    first, sensitivity, bootstrap = medians(
        lambda: study3(data),
        lambda: results.sensitivity(fractions, {"A": DOSES}).summary_frame(),
        lambda: analyse(model, {"A": DOSES}, cov_type="bootstrap", n_boot=100, rng=0),
    )
    report(
        "A sensitivity refit with its curve against a first fit, n = 2,000", sensitivity / 20, first
    )
    report(
        "A bootstrap refit with its curve against a first fit, n = 2,000", bootstrap / 100, first
    )


def comparators():
    data = Study3().sample(2000, rng=0)
    results = study3_model(data).fit()
    first, simex, compared = medians(
        partial(study3, data),
        partial(study3, data, correction="simex", rng=0),
        lambda: results.compare({"A": DOSES}, rng=0).curve_frame(),
    )
    report("SIMEX against a corrected fit, CS DR, n = 2,000", simex, first)
    report("`compare()` against that fit", compared, first)


def extensions():
    accuracy = {"L1": csm.Misclassification(sensitivity=0.9, specificity=0.95)}
    kinds = {
        "Misclassified confounder": (
            100_000,
            OUTCOME,
            {"misclassified": accuracy, "exposures": "A"},
        ),
        "`Balance`": (100_000, "Y ~ A", {"propensity": csm.Balance(PROPENSITY)}),
        "`smooth`": (10_000, "Y ~ smooth(A, df=4) + L1 + L2", {}),
    }
    for work, (n, formula, options) in kinds.items():
        kind = csm.CSIPW if "propensity" in options else csm.CSGFormula

        make = partial(kind, formula, me_cov={"A": ERROR}, **options)

        def ours(data, make=make):
            return analyse(make(data), {"A": DOSES})

        times = medians(
            *(partial(ours, Study3().sample(size, rng=0)) for size in (10 * n, n)), repeats=3
        )
        report(f"{work}, {10 * n:,} rows against {n:,}", *times)


def scaling():
    small, large = (Study3().sample(n, rng=0) for n in (100_000, 1_000_000))
    times = medians(lambda: study3(large), lambda: study3(small))
    report("1,000,000 rows against 100,000", *times)
    for few in (10, 100):
        more, fewer = (np.linspace(-0.4, 0.4, count) for count in (10 * few, few))
        times = medians(partial(study3, small, more), partial(study3, small, fewer))
        report(f"{10 * few:,} doses against {few}, n = 100,000", *times)


STAGES = {
    "Reading formulas and data": ["estimators.py:__init__"],
    "Propensity models": ["normal.py:fit"],
    "The outcome equations": ["solver.py:solve_linear"],
    "Stacked Jacobian and influences": ["solved.py:linearised"],
    "The curve and its errors": ["effects.py:_curve", "curves.py:_columns"],
}


def shares(function):
    with cProfile.Profile() as profiler:
        for _ in range(50):
            function()
    found, seconds = pstats.Stats(profiler), collections.Counter()
    for (file, _, name), (*_, cumulative, _) in found.stats.items():
        seconds[f"{os.path.basename(file)}:{name}"] += cumulative
    named = [sum(seconds[key] for key in keys) / found.total_tt for keys in STAGES.values()]
    return [*named, 1 - sum(named)]


def profile():
    data, fractions = Study3().sample(2000, rng=0), np.linspace(0.01, 0.3, 20)
    results = study3_model(data).fit()
    first = shares(lambda: study3(data))
    refit = shares(lambda: results.sensitivity(fractions, {"A": DOSES}).summary_frame())
    print("\n| Stage | First fit | Sensitivity refit |\n| --- | --- | --- |")
    for stage, *both in zip([*STAGES, "Checks and tables"], first, refit, strict=True):
        print(f"| {stage} | {both[0]:.0%} | {both[1]:.0%} |")


def extra_memory():
    """In a fresh process on Linux. The data are made in parts, to stay below the fit's peak."""
    n, parts = 10_000_000, 50
    columns = {name: np.empty(n) for name in ("Y", "A", "L1", "L2")}
    for part, rows in enumerate(np.split(np.arange(n), parts)):
        drawn = Study3().sample(len(rows), rng=part)
        for name, values in columns.items():
            values[rows] = drawn[name]
    data = pd.DataFrame(columns, copy=False)
    del rows
    with open("/proc/self/statm") as status:
        before = int(status.read().split()[1]) * resource.getpagesize()
    start = time.perf_counter()
    study3(data)
    seconds = time.perf_counter() - start
    # getrusage would report the parent's peak, if that was higher.
    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return (peak * 1024 - before) / 1e9, seconds


def memory():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        gigabytes, seconds = pool.apply(extra_memory)
    work = "CS DR, n = 10,000,000: peak memory beyond the frame"
    print(f"| {work} | {1e3 * seconds:,.0f} | | {gigabytes:.2f} GB |")


PARTS = {
    f.__name__: f
    for f in (
        linear,
        nonlinear,
        balance,
        survival,
        incidence,
        latent,
        smooths,
        risks,
        categories,
        exposures,
        covariances,
        refits,
        comparators,
        extensions,
        scaling,
        memory,
        profile,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    chosen = parser.parse_args().names or PARTS
    warnings.filterwarnings("ignore", "cov_type not fully supported")
    print("| Work | Time (ms) | Compared with (ms) | Ratio |\n" + "| --- " * 4 + "|")
    for name in chosen:
        PARTS[name]()
