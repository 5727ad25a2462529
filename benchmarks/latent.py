"""Bias, error and coverage under `Latent`, for a spline and a threshold.

    python benchmarks/latent.py [exposures] [--datasets 500] [--jobs 2]

Each data set has 2,000 rows, one covariate, and a reliability of 0.7. The spline is judged by its
contrasts of four doses with the median, on the scale of the linear predictor.
"""

import argparse
import warnings
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from joblib import Parallel, delayed
from scipy import special

import csmodels as csm
from csmodels.measurement.latent.likelihood import Likelihood

N, RELIABILITY = 2000, 0.7
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "gamma(2)": lambda rng, n: rng.gamma(2, size=n),
    "lognormal": lambda rng, n: rng.lognormal(0, 0.7, n),
    "t(5)": lambda rng, n: rng.standard_t(5, n),
    "two modes": lambda rng, n: rng.normal(4 * (rng.random(n) < 0.4)),
    "pile at 0": lambda rng, n: (rng.random(n) < 0.6) * rng.gamma(4, size=n),
}
OUTCOMES = {
    "identity": ("Y", {}),
    "logit": ("case", {"family": sm.families.Binomial()}),
    "Cox": ("Surv(time, event)", {}),
}


@cache
def spread(shape):
    return SHAPES[shape](np.random.default_rng(0), 10**5).std()


def unscaled(shape, rng, n):
    """The covariate shifts the exposure, except that a pile stays at one value."""
    covariate, values = rng.normal(size=n), SHAPES[shape](rng, n)
    if shape == "pile at 0":
        return values * np.exp(0.2 * covariate), covariate
    return values + 0.3 * spread(shape) * covariate, covariate


@cache
def population(shape):
    """The exposure's mean and SD, the two terms, the doses, and the spline's contrasts of those."""
    values = unscaled(shape, np.random.default_rng(0), 10**6)[0]
    standard = (values - values.mean()) / values.std()
    shares = [0.5, 0.75, 0.95] if shape == "pile at 0" else [0.35, 0.65, 0.95]
    knots = np.quantile(standard, [0.05, *shares]).round(3).tolist()
    terms = {
        "spline": f"smooth(A, knots={knots})",
        "threshold": f"I(A > {np.quantile(standard, 0.7):.3f})",
    }
    doses = np.quantile(standard, [0.5, 0.1, 0.3, 0.7, 0.9])
    rows = columns(
        terms["spline"], np.resize(doses, 50) + np.r_[np.zeros(5), np.linspace(-2, 2, 45)]
    )
    # The true curve is the spline nearest to a J, so that the model is right.
    sample = standard[:5000]
    design = np.column_stack([np.ones(5000), columns(terms["spline"], sample)])
    shape_of_j = 0.8 * np.logaddexp(0, 2 * sample) - 0.6 * sample
    effects = {
        "spline": np.linalg.lstsq(design, shape_of_j, rcond=None)[0][1:],
        "threshold": np.array([0.7]),
    }
    contrasts = {"spline": rows[1:5] - rows[0], "threshold": np.ones((1, 1))}
    return values.mean(), values.std(), terms, doses, effects, contrasts


def columns(term, doses):
    data = {"A": doses, "Y": np.arange(len(doses))}
    return csm.CSGFormula(f"Y ~ {term}", data, me_cov={"A": 0}).exog[:, 1:]


def one_data_set(shape, seed):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, list(SHAPES).index(shape)])
    mean, sd, terms, doses, effects, contrasts = population(shape)
    values, covariate = unscaled(shape, rng, N)
    true, variance = (values - mean) / sd, 1 / RELIABILITY - 1
    data = pd.DataFrame({"A": rng.normal(true, variance**0.5), "L": covariate})
    residuals = data.A - np.polyval(np.polyfit(covariate, data.A, 1), covariate)
    calibrated = data.A - variance / residuals.var() * residuals
    records = []

    # The six fits share their readings, so their first step is found once.
    maximum, found = Likelihood.maximum, []

    def remembered(likelihood):
        if not found:
            found.append(maximum(likelihood))
        return found[0]

    Likelihood.maximum = remembered
    for kind, term in terms.items():
        eta = columns(term, true) @ effects[kind]
        eta += 0.3 * covariate - eta.mean()
        failure, leaving = rng.exponential(np.exp(-eta)), rng.uniform(0, 2, N)
        data = data.assign(Y=rng.normal(eta), case=rng.binomial(1, special.expit(eta - 0.5)))
        data = data.assign(time=np.minimum(failure, leaving), event=failure < leaving)
        truth = contrasts[kind] @ effects[kind]
        for outcome, (left, options) in OUTCOMES.items():
            methods = {
                "naive": (data, {"me_cov": {"A": 0}}),
                "calibration": (data.assign(A=calibrated), {"me_cov": {"A": 0}}),
                "latent": (data, {"me_cov": {"A": variance}, "latent": csm.Latent()}),
            }
            if (kind, outcome) == ("spline", "identity"):
                methods["corrected"] = data, {"me_cov": {"A": variance}}
            for method, (rows, error) in methods.items():
                record = {"shape": shape, "term": kind, "outcome": outcome, "method": method}
                try:
                    fit = csm.CSGFormula(f"{left} ~ {term} + L", rows, **error, **options).fit(
                        progress=False
                    )
                except csm.CSModelsError:
                    records.append(record | {"failed": True})
                    continue
                if method == "corrected":
                    table = fit.contrast({"A": doses[1:]}, {"A": doses[0]})
                    estimates, errors = table["estimate"].to_numpy(), table["std_err"].to_numpy()
                else:
                    names = fit.params.filter(like="A").index
                    estimates = contrasts[kind] @ fit.params[names].to_numpy()
                    cov = fit.cov_params().loc[names, names].to_numpy()
                    errors = np.sqrt(np.diag(contrasts[kind] @ cov @ contrasts[kind].T))
                warned = any(finding.code == "latent-misfit" for finding in fit._fit.checked)
                covered = np.mean(np.abs(estimates - truth) <= 1.96 * errors)
                records.append(
                    record
                    | {
                        "failed": False,
                        "error": estimates - truth,
                        "covered": covered,
                        "warned": warned,
                    }
                )
    Likelihood.maximum = maximum
    return records


def run(shape, seeds):
    return [record for seed in seeds for record in one_data_set(shape, seed)]


def cell(fits):
    """The root mean square over doses of the bias, and of the error; then the coverage."""
    solved = fits[~fits.failed]
    errors = np.array(solved.error.tolist())
    bias = np.sqrt(np.mean(errors.mean(axis=0) ** 2))
    return f"{bias:.2f}, {np.sqrt(np.mean(errors**2)):.2f}, {100 * solved.covered.mean():.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", default=list(SHAPES))
    parser.add_argument("--datasets", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=2)
    chosen = parser.parse_args()
    print(
        "| Exposure | Term | Outcome | Naive | Calibration | Corrected `smooth` | `Latent` | "
        "Failed | Warned (%) |"
    )
    print("| --- | --- | --- |" + " ---: |" * 6)
    for shape in chosen.shapes:
        batches = np.array_split(np.arange(chosen.datasets), chosen.jobs)
        done = Parallel(chosen.jobs, backend="multiprocessing")(
            delayed(run)(shape, b) for b in batches
        )
        table = pd.DataFrame([record for batch in done for record in batch])
        for (kind, outcome), fits in table.groupby(["term", "outcome"], sort=False):
            by_method = dict(list(fits.groupby("method")))
            cells = [
                cell(by_method[m]) if m in by_method else ""
                for m in ("naive", "calibration", "corrected", "latent")
            ]
            latent = by_method["latent"]
            counts = [str(latent.failed.sum()), f"{100 * latent.warned.mean():.0f}"]
            print("|", " | ".join([shape, kind, outcome, *cells, *counts]), "|", flush=True)
