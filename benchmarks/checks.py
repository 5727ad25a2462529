"""How often the checks of assumptions warn: on valid data, and on each fault that they look for.

    python benchmarks/checks.py [valid faults tests] [--datasets 1000] [--jobs 2]

At n = 200,000 it uses a tenth as many data sets.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed

import csmodels as csm

SIZES = (200, 2000, 200_000)
READINGS = ["a1", "a2", "a3"]
Error, POISSON = csm.ErrorCovariance, sm.families.Poisson()
# This one describes the weights themselves, and valid data can have extreme ones.
NOT_COUNTED = "weights are extreme"


def cohort(rng, n, exposure=None, error=None):
    """The slope is 0.5. Three readings, and A, have errors of variance 0.25."""
    d = pd.DataFrame({"L": rng.normal(size=n), "V": rng.integers(2, size=n)})
    d["true"] = 0.4 * d.L + 0.3 * d.V + (rng.normal(size=n) if exposure is None else exposure(d))
    for name in READINGS:
        d[name] = d.true + (rng.normal(0, 0.5, n) if error is None else error(d))
    d["A"], d["gold"] = d.a1, d.true.where(d.index < 0.3 * n)
    d["Y"] = rng.normal(0.5 * d.true + d.L + d.V)
    d["N"] = rng.poisson(np.exp(0.5 * d.true.clip(upper=8) + 0.2 * d.L))
    return d


def replicates(d, columns=READINGS):
    return Error.from_replicates(d, {"A": columns})


def validation(d):
    return Error.from_validation(d, {"A": ("a1", "gold")})


def g_formula(d, me_cov, formula="Y ~ A + L + V", **options):
    return csm.CSGFormula(formula, d, me_cov=me_cov, **options).fit()


def ipw(d, me_cov=0.25, formula="Y ~ A", propensity="A ~ L + V", **options):
    return csm.CSIPW(formula, d, propensity=propensity, me_cov=me_cov, **options).fit()


def ragged_mean(rng, n):
    d = cohort(rng, n)
    d[["a2", "a3"]] = d[["a2", "a3"]].mask(rng.random((n, 2)) < 0.3)
    ipw(d.assign(A=d[READINGS].mean(axis=1)), replicates(d))


def validated(rng, n):
    d = cohort(rng, n)
    options = {"propensity": "A ~ L + V", "family": POISSON}
    csm.CSDR("N ~ A + L + V", d, me_cov=validation(d), **options).fit()


def rounded_and_skewed(rng, n):
    d = cohort(rng, n, exposure=lambda d: rng.gamma(4, 0.5, len(d)))
    d[["A", *READINGS]] = (120 + 10 * d[["A", *READINGS]]).round()
    g_formula(d, replicates(d, READINGS[:2]))


def small_pilot(rng, n):
    ipw(cohort(rng, n), replicates(cohort(rng, 30)[READINGS + list("LV")]))


def clustered(rng, n):
    cluster = np.arange(n) % 40
    d = cohort(rng, n, exposure=lambda d: rng.normal(0, 0.3, 40)[cluster] + rng.normal(0, 1, n))
    design = {"groups": cluster, "strata": cluster % 10, "weights": rng.uniform(1, 3, n)}
    ipw(d, replicates(d), **design)


def many_terms(rng, n):
    d = cohort(rng, n)
    d["S"], d["g"] = rng.lognormal(0, 0.7, n), rng.choice(list("abcd"), n)
    d["T"] = rng.binomial(1, 1 / (1 + np.exp(-0.5 * d.L)))
    d["B"] = rng.normal(size=n)
    propensity = ["T ~ L + S + g + V", "A ~ T + L + S + g + V"]
    options = {"numerator": "~ V", "exposures": ["A", "T", "B"]}
    ipw(d, {"A": 0.25}, "Y ~ A * V + T + B", propensity, **options)


def noisy_confounder(rng, n):
    d = cohort(rng, n)
    ipw(d.assign(L=rng.normal(d.L, 0.5)), {"A": 0.25, "L": 0.25}, exposures="A")


def rates(rng, n):
    d = cohort(rng, n).assign(log_t=rng.normal(0, 0.5, n))
    d["N"] = rng.poisson(np.exp(0.3 * d.true + 0.3 * d.L + d.log_t))
    ipw(d, formula="N ~ A", family=POISSON, offset="log_t")


def case_cohort(rng, n):
    d = csm.datasets.Study3(subcohort=0.25).sample(n, rng=rng)
    weights = csm.two_phase_weights(d, sampled="sampled", strata="Y")
    options = {"propensity": "A ~ L1 + L2", "me_cov": 0.02, "weights": weights}
    csm.CSDR("Y ~ A * (L1 + L2)", d, **options).fit()


def slight_faults(rng, n):
    d = cohort(rng, n, exposure=lambda d: rng.normal(0, np.exp(0.02 * d.L)))
    ipw(d, replicates(d.assign(a2=d.a2 + 0.05)))


def harmless_skew(rng, n):
    d = cohort(rng, n, error=lambda d: rng.exponential(0.5, len(d)) - 0.5)
    g_formula(d, replicates(d))


def followed(d, rng, early=0.5, late=0.5, leaving=0.0):
    """The log hazard ratio is `early` up to time 0.5. Censoring follows `leaving` times L."""
    first, second = (rng.exponential(np.exp(-b * d.true - 0.5 * d.L)) for b in (early, late))
    failure = np.where(first < 0.5, first, 0.5 + second)
    censoring = np.minimum(rng.exponential(1.5 * np.exp(-leaving * d.L)), 3)
    return d.assign(time=np.minimum(failure, censoring), event=failure < censoring)


def cox_risks(rng, n):
    d = followed(cohort(rng, n), rng).assign(entry=lambda d: d.V * rng.random(n) / 2)
    formula = "Surv(entry, time, event) ~ A + L + strata(site)"
    d = d.assign(site=np.arange(n) % 3)[d.time > d.entry]
    g_formula(d, replicates(d), formula).dose_response([0], time=1)


def weighted_cox(rng, n):
    ipw(followed(cohort(rng, n), rng), formula="Surv(time, event) ~ A").dose_response([0], time=1)


def random_dropouts(rng, n):
    d = cohort(rng, n)
    d = d.assign(
        Y=(d.Y > 2).astype(float).mask(rng.random(n) < 0.3), L=d.L.mask(rng.random(n) < 0.1)
    )
    g_formula(d, validation(d), family=sm.families.Binomial())


def coarse_readings(rng, n):
    d = cohort(rng, n)
    d[READINGS] = 5 * (24 + 3 * d[READINGS]).round()
    d["A"] = d[READINGS].mean(axis=1)
    d.loc[0, "A"] += 40
    g_formula(d, replicates(d), weights=rng.lognormal(0, 0.7, n))


def validated_category(rng, n):
    d = cohort(rng, n).assign(Y=lambda d: d.Y > 0.5, true=lambda d: (d.true > 0) * 1)
    d["T"] = (rng.random(n) < np.where(d.true, 0.9, 0.1)) * 1
    how = csm.Misclassification.from_validation(d.head(n // 2), measured="T", true="true")
    g_formula(d, None, "Y ~ T + L + V", misclassified={"T": how})


def modified(rng, n, spread=1.0):
    """V modifies the effect. Where it is 1, the true exposure has `spread` times the SD."""
    d = cohort(rng, n, exposure=lambda d: rng.normal(0, spread**d.V))
    g_formula(d, {"A": 0.25}, "Y ~ A * V + L", exposures="A", latent=csm.Latent())


def flattened(rng, n, extra=0.0):
    """The instrument's slope is 0.7, plus `extra` where V is 1."""
    d = cohort(rng, n, exposure=lambda d: rng.normal(0, 1 + d.V / 2))
    d["A"] = rng.normal((0.7 + extra * d.V) * d.true, 0.5)
    d["a3"] = d.a3.mask(rng.random(n) < 0.3)
    error = Error.from_validation(d.head(n // 2), {"A": ("A", ["a2", "a3"])}, bias="~ V")
    g_formula(d, error, "Y ~ A * V + L")


def one_group(rng, n, extra=0.0):
    """The error is estimated on everyone. Its SD is `extra` more in those who are not analysed."""
    d = cohort(rng, n, error=lambda d: rng.normal(0, 0.5 + extra * d.V))
    g_formula(d, replicates(d), "Y ~ A + L", subset=d.V == 0)


VALID = {
    "IPW, a mean of up to three readings": ragged_mean,
    "DR, log link, 30% validated": validated,
    "g-formula, a skewed exposure, two rounded readings": rounded_and_skewed,
    "IPW, a pilot of 30": small_pilot,
    "IPW, a survey of 40 clusters": clustered,
    "IPW, three exposures, a numerator, skewed covariates": many_terms,
    "IPW, a mismeasured confounder": noisy_confounder,
    "IPW, rates": rates,
    "DR, case-cohort": case_cohort,
    "IPW, a shift of 0.05 and a spread of exp(0.02 L)": slight_faults,
    "Linear g-formula, skewed error": harmless_skew,
    "Cox risks, three strata, delayed entry": cox_risks,
    "Cox risks by IPW": weighted_cox,
    "Logistic, 37% dropped at random, 30% validated": random_dropouts,
    "A survey, readings rounded to 5, one edited mean": coarse_readings,
    "A misclassified treatment, half validated": validated_category,
    "Latent, with a modifier": modified,
    "A biased instrument and a noisy reference, with a modifier": flattened,
    "One group, with the error estimated on everyone": one_group,
}


def changed(change, error=replicates, analyse=g_formula):
    """Spoil a valid cohort, and estimate the error from the result."""

    def run(rng, n):
        d = cohort(rng, n)
        d = d.assign(**change(d, rng))
        analyse(d, error(d))

    return run


def first_reading(make):
    return changed(lambda d, rng: dict.fromkeys(("a1", "A"), make(d, rng)), validation)


def with_error(error, analyse):
    def run(rng, n):
        d = cohort(rng, n, error=lambda d: error(d, rng))
        analyse(d, replicates(d))

    return run


def with_exposure(exposure):
    return lambda rng, n: ipw(cohort(rng, n, exposure=lambda d: exposure(d, rng)))


def berkson(d, rng):
    return {"A": d.true, "a1": d.true, "gold": d.gold + rng.normal(0, 0.5, len(d))}


def later_confounder(rng, n):
    d = cohort(rng, n)
    d["M"] = rng.normal(0.5 * d.true)
    d["B"] = rng.normal(0.3 * d.M)
    propensity = ["A ~ L + V", "B ~ A + L + V + M"]
    csm.CSDR("Y ~ A + B + L + V + M", d, propensity=propensity, me_cov={"A": 0.25}).fit()


def uneven_time(rng, n):
    d = cohort(rng, n).assign(log_t=lambda d: 0.5 * d.L)
    d["N"] = rng.poisson(np.exp(0.2 * d.true + 0.5 * d.L + d.log_t))
    ipw(d, formula="N ~ A", family=POISSON, offset="log_t")


def dropouts(rng, n):
    d = cohort(rng, n)
    g_formula(d.assign(Y=d.Y.mask(rng.random(n) < 1 / (1 + np.exp(1 + d.L)))), {"A": 0.25})


def small_strata(rng, n):
    d = followed(cohort(rng, n), rng).assign(family=np.arange(n) // 5)
    g_formula(d, {"A": 0.25}, "Surv(time, event) ~ A + L + strata(family)")


def chosen_by_reading(rng, n):
    d = cohort(rng, n).assign(gold=lambda d: d.true.where(d.a1.abs() > 1.2))
    g_formula(d, Error.from_validation(d, {"A": ("a1", "gold")}, bias="~ 1"))


FAULTS = {
    "The column is the log of a reading": changed(lambda d, _: {"A": np.log(d.a1 + 8)}),
    "A visit reads 0.5 higher": changed(lambda d, _: {"a2": d.a2 + 0.5}),
    "−9 stands for 1% of a reading": changed(
        lambda d, rng: {"a2": d.a2.mask(d.index % 100 == 0, -9)}
    ),
    "Error SD of 0.5 exp(0.3 A)": with_error(
        lambda d, rng: rng.normal(0, 0.5 * np.exp(0.3 * d.true)), g_formula
    ),
    "Exponential error of SD 0.7, log link": with_error(
        lambda d, rng: rng.exponential(0.7, len(d)) - 0.7,
        lambda d, error: g_formula(d, error, "N ~ A + L + V", family=POISSON),
    ),
    "Error SD of 0.3 or 0.8 by V, which modifies the effect": with_error(
        lambda d, rng: rng.normal(0, 0.3 + 0.5 * d.V),
        lambda d, error: g_formula(d, error, "Y ~ A * V + L"),
    ),
    "Flattening by 0.7": first_reading(lambda d, _: d.a1 - 0.3 * d.true),
    "Error that follows 0.4 L": first_reading(lambda d, _: d.a1 + 0.4 * d.L),
    "Berkson error": changed(berkson, validation),
    "A confounded exposure with no propensity model": changed(
        lambda d, rng: {"B": rng.normal(0.4 * d.L)},
        lambda _: {"A": 0.25},
        lambda d, error: ipw(d, error, "Y ~ A + B", exposures=["A", "B"]),
    ),
    "A covariate of the MSM left out of the propensity": lambda rng, n: ipw(
        cohort(rng, n), formula="Y ~ A + L", propensity="A ~ V"
    ),
    "A confounder changed by an earlier exposure": later_confounder,
    "A rate that is related to its offset": uneven_time,
    "Exposure SD of exp(0.3 L)": with_exposure(lambda d, rng: rng.normal(0, np.exp(0.3 * d.L))),
    "Gamma(4) exposure": with_exposure(lambda d, rng: rng.gamma(4, 0.5, len(d)) - 2),
    "t₅ exposure": with_exposure(lambda d, rng: 0.775 * rng.standard_t(5, len(d))),
    "Exposure mean of 0.2 L²": with_exposure(lambda d, rng: rng.normal(0.2 * d.L**2)),
    "Dropouts whose log odds follow L": dropouts,
    "A log hazard ratio that turns from −0.5 to 0.5": lambda rng, n: g_formula(
        followed(cohort(rng, n), rng, early=-0.5), {"A": 0.25}, "Surv(time, event) ~ A + L"
    ),
    "Censoring that follows L, which the structural model lacks": lambda rng, n: ipw(
        followed(cohort(rng, n), rng, leaving=1), formula="Surv(time, event) ~ A"
    ),
    "Cox strata of five": small_strata,
    "Only extreme readings validated": chosen_by_reading,
    "Latent, a true SD of 1 or 0.5 by a modifier": lambda rng, n: modified(rng, n, 0.5),
    "A bias slope of 0.7 or 1 by a modifier": lambda rng, n: flattened(rng, n, 0.3),
    "Error SD of 0.5 in the analysed group, 0.8 in the rest": lambda rng, n: one_group(rng, n, 0.3),
}


def is_told(analyse, n, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            analyse(np.random.default_rng([n, seed]), n)
        except csm.CSModelsError:
            return bool(caught) or np.nan
    ours = (str(found.message) for found in caught if found.category is csm.CSModelsWarning)
    return any(NOT_COUNTED not in message for message in ours)


def joint_test(rng, n, cov_type):
    cluster = np.arange(n) % 30
    d = cohort(rng, n).assign(g=rng.choice(list("abcdefg"), n))
    d["Y"] += rng.normal(size=30)[cluster]
    model = csm.CSGFormula("Y ~ A + g", d, me_cov={"A": 0.25}, groups=cluster, strata=cluster // 2)
    return [model.fit(cov_type=cov_type).wald_test_terms().table.loc["g", "pvalue"]]


def goodness_of_fit(rng, n, subcohort):
    d = csm.datasets.Study3(subcohort=subcohort).sample(n, rng=rng)
    weights = csm.two_phase_weights(d, sampled="sampled", strata="Y")
    options = {"propensity": "A ~ L1 + L2", "me_cov": 0.02, "weights": weights}
    return csm.CSDR("Y ~ A * (L1 + L2)", d, **options).fit().diagnostics().goodness_of_fit["pvalue"]


TESTS = {
    "Six hypotheses, 30 clusters in 15 strata, sandwich": (joint_test, 900, "sandwich"),
    "The same, jackknife": (joint_test, 900, "jackknife"),
    "Goodness of fit (groups, next power), 5% sub-cohort": (goodness_of_fit, 2000, 0.05),
    "The same, 25% sub-cohort": (goodness_of_fit, 2000, 0.25),
    "The same, whole cohort": (goodness_of_fit, 2000, 1.0),
}


def pvalues(test, n, setting, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", csm.CSModelsWarning)
        return list(test(np.random.default_rng([n, seed]), n, setting))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="any of valid, faults and tests; all by default")
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    parts, parallel = options.parts or ["valid", "faults", "tests"], Parallel(options.jobs)
    for part, cases, sizes in (("valid", VALID, SIZES), ("faults", FAULTS, SIZES[:2])):
        if part not in parts:
            continue
        print(f"\n| Warned (%) | {' | '.join(f'n = {n:,}' for n in sizes)} |")
        print("| ---" + " | ---:" * len(sizes) + " |")
        for name, analyse in cases.items():
            shares = []
            for n in sizes:
                seeds = range(options.datasets // (10 if n > 10_000 else 1))
                found = parallel(delayed(is_told)(analyse, n, seed) for seed in seeds)
                shares.append(f"{100 * np.nanmean(found):.1f}")
            print(f"| {name} | {' | '.join(shares)} |", flush=True)
    if "tests" in parts:
        print("\n| True null hypothesis | Rejected at 5% |\n| --- | ---: |")
        for name, case in TESTS.items():
            found = parallel(delayed(pvalues)(*case, seed) for seed in range(options.datasets))
            shares = 100 * np.mean(np.array(found) < 0.05, axis=0)
            print(f"| {name} | {', '.join(f'{share:.1f}' for share in shares)} |", flush=True)


if __name__ == "__main__":
    main()
