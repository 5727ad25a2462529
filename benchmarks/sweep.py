"""Fit thousands of small, hard problems, and check every answer without the package's solver.

    python benchmarks/sweep.py [--problems 7200] [--first 0]

A problem must end in a verified root, a warning or a refusal. A root is verified by summing the
paper's estimating equations over a dense complex grid, in plain numpy, from the reported
coefficients alone. The exit status is 1 if any problem ends otherwise.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import csmodels as csm

# How far one Newton step on the brute-force equations may move any coefficient, in standard
# errors. A score with poles has no exact correction, so two rules agree on it only roughly.
TOLERANCE, TOLERANCE_WITH_POLES = 1e-4, 1e-2

MODELS = (csm.CSGFormula, csm.CSIPW, csm.CSDR)
FAMILIES = (
    *(("Gaussian", link, "auto") for link in ("Identity", "Log", "Logit", "Probit")),
    *(("Binomial", "Logit", score) for score in ("auto", "exact", "likelihood")),
    *(("Binomial", link, "auto") for link in ("Identity", "Log", "Probit")),
    *((family, "Log", "auto") for family in ("Poisson", "NegativeBinomial", "Gamma")),
)
SHAPES = {"linear": "A", "modified": "A + A:V", "quadratic": "A + I(A^2)", "two": "A + B"}
MEANS = {
    "Identity": lambda eta: eta,
    "Log": np.exp,
    "Logit": lambda eta: 0.5 + 0.5 * np.tanh(eta / 2),
    "Probit": special.ndtr,
}
SLOPES = {
    "Identity": lambda eta: 1,
    "Log": np.exp,
    "Logit": lambda eta: 0.25 / np.cosh(eta / 2) ** 2,
    "Probit": lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
}
REFUSALS = {
    "no root with positive definite": "no root with positive definite information",
    "This is separation": "separation, or too few events for least squares",
    "has no events": "no events",
    "must be below": "error variance too large for the sample",
    "keeps moving": "quadrature does not settle",
    "did not converge": "iteration limit",
    "outside the range": "mean outcome outside the link's range",
    "even without correction": "singular without correction",
    "are aliased": "aliased columns",
    "is aliased": "aliased columns",
}
WARNINGS = {
    "Double robustness": "double robustness not established",
    "Positivity": "extreme weights",
    "logit link is biased": "logit score past its limit",
    "not fully settled": "quadrature not fully settled",
}
# Only these tell the user that the root itself is in doubt.
EXCUSES = {"logit score past its limit", "quadrature not fully settled"}


@dataclass(frozen=True)
class Problem:
    model: type
    family: str
    link: str
    score: str
    shape: str
    data: pd.DataFrame
    cov: pd.DataFrame

    @property
    def is_weighted(self):
        return self.model is not csm.CSGFormula


def make_problem(number):
    """Models, families and shapes are crossed; the rest is drawn."""
    rng = np.random.default_rng([2024, number])
    model, (family, link, score) = MODELS[number % 3], FAMILIES[number % len(FAMILIES)]
    shape = list(SHAPES)[number % len(SHAPES)]
    n, names = round(30 * 10 ** rng.random()), ["A", "B"] if shape == "two" else ["A"]
    covariate, modifier = rng.normal(size=n), rng.binomial(1, 0.4, n)
    confounding, reliability = rng.uniform(0, 0.8), rng.choice([0.5, 0.6, 0.7, 0.8, 0.9])
    true = (confounding * covariate + rng.normal(size=(len(names), n))) / np.hypot(1, confounding)
    correlation = np.where(np.eye(len(names)), 1, rng.uniform(-0.5, 0.5))
    cov = (1 / reliability - 1) * correlation
    measured = true + np.linalg.cholesky(cov) @ rng.normal(size=true.shape)

    eta = rng.uniform(-1, 1) * true.mean(axis=0) + 0.4 * covariate + 0.3 * modifier
    rate = rng.choice([0.03, 0.1, 0.3, 0.5])
    if family == "Binomial" or link in ("Logit", "Probit"):
        outcome = rng.binomial(1, special.expit(special.logit(rate) + eta))
    elif family in ("Poisson", "NegativeBinomial"):
        frailty = 1 if family == "Poisson" else rng.exponential(size=n)
        outcome = rng.poisson(2 * rate * np.exp(eta) * frailty)
    elif family == "Gamma":
        outcome = rng.gamma(1.5, np.exp(eta))
    else:
        outcome = (np.exp(eta) if link == "Log" else eta) + rng.standard_t(4, n)
    weights = rng.choice([1, 5], n, p=[0.8, 0.2]) if rng.random() < 0.3 else np.ones(n)
    data = pd.DataFrame({"Y": outcome, "L": covariate, "V": modifier, "s": weights})
    data[names] = measured.T
    return Problem(model, family, link, score, shape, data, pd.DataFrame(cov, names, names))


def fit(problem):
    formula = f"Y ~ {SHAPES[problem.shape]} + V" + " + L" * (problem.model is not csm.CSIPW)
    link = getattr(sm.families.links, problem.link)()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels has doubts of its own about some links.
        family = getattr(sm.families, problem.family)(link, check_link=False)
    propensity = f"{' + '.join(problem.cov)} ~ L" if problem.is_weighted else None
    options = {"family": family, "score": problem.score, "propensity": propensity, "weights": "s"}
    return problem.model(formula, problem.data, me_cov=problem.cov, **options).fit()


def design(names, data, exposures):
    """Return the named columns at `exposures`, indexed by (variable, node, row)."""
    a, v = exposures[0], data.V.to_numpy()
    known = {"Intercept": 1, "A": a, "B": exposures[-1], "A:V": a * v, "I(A ** 2)": a * a, "V": v}
    known["L"] = data.L.to_numpy()
    return np.array([np.broadcast_to(known[name], a.shape) for name in names])


def residual(score, link, y, eta):
    if score.startswith("exact logistic"):
        return y * np.exp(-eta / 2) - (1 - y) * np.exp(eta / 2)
    if score.startswith("gamma"):
        return y * np.exp(-eta) - 1
    if score.startswith("least squares"):
        return (y - MEANS[link](eta)) * SLOPES[link](eta)
    return y - MEANS[link](eta)


def has_poles(problem, score):
    return problem.link == "Logit" and not score.startswith("exact")


def density_models(problem, nuisance):
    """Yield each normal model's power in the weight, its reported means and its covariance."""
    names, data = list(problem.cov), problem.data
    for role, power, terms in (("numerator", 1, []), ("propensity", -1, ["L"])):
        z = np.column_stack([np.ones(len(data)), data[terms]])
        slopes = [[nuisance[f"{role}: {a} ~ {t}"] for t in ("Intercept", *terms)] for a in names]
        cov = np.diag([nuisance[f"{role}: var({a})"] for a in names])
        if len(names) == 2:
            cov[0, 1] = cov[1, 0] = nuisance[f"{role}: cov(A, B)"]
        means, s = np.array(slopes) @ z.T, data.s.to_numpy() / data.s.sum()
        errors = data[names].to_numpy().T - means
        equations = np.hstack([errors * s @ z, errors * s @ errors.T - cov - problem.cov])
        if not np.abs(equations).max() < 1e-8:
            raise AssertionError(f"the {role} model does not solve its equations")
        yield power, means, cov


def saddle(densities, root, measured):
    """Return how far to move each row's path of integration so that its weight stops oscillating.

    By Cauchy's theorem any move leaves the integral of an entire function as it is.
    """
    curvature, gradient = np.eye(len(root)), np.zeros(measured.shape)
    for power, means, spread in densities:
        curvature -= power * root.T @ np.linalg.solve(spread, root)
        gradient -= power * root.T @ np.linalg.solve(spread, measured - means)
    return np.linalg.solve(curvature, gradient)


def brute_force(problem, results, score, spacing, reach, is_moved):
    """Return each row's corrected score and the information, by the trapezoid rule."""
    data, cov = problem.data, problem.cov.to_numpy()
    line = np.arange(spacing / 2, reach, spacing)
    # Mirrored nodes give conjugate values, so half of the first axis is enough.
    grid = np.reshape(np.meshgrid(line, *[np.r_[-line, line]] * (len(cov) - 1)), (len(cov), -1))
    grid = grid[:, np.linalg.norm(grid, axis=0) < reach]
    densities = (
        list(density_models(problem, results.nuisance_params)) if problem.is_weighted else []
    )
    y, measured = data.Y.to_numpy(), data[list(problem.cov)].to_numpy().T
    scores = information = 0
    root = np.linalg.cholesky(cov)
    move = saddle(densities, root, measured)[:, None] if is_moved else 0
    for part in np.array_split(grid, grid.shape[1] // 200 + 1, axis=1):
        nodes = part[:, :, None] + 1j * move
        a = measured[:, None] + 1j * np.tensordot(root, nodes, 1)
        log_weight = np.log(data.s.to_numpy()) - (nodes**2).sum(axis=0) / 2
        for power, means, spread in densities:
            whitened = np.tensordot(
                np.linalg.inv(np.linalg.cholesky(spread)), a - means[:, None], 1
            )
            log_weight = log_weight - power * (whitened**2).sum(axis=0) / 2
        x = design(results.params.index, data, a)
        eta, weighted = np.tensordot(results.params.to_numpy(), x, 1), x * np.exp(log_weight)
        below, at, above = (residual(score, problem.link, y, eta + h) for h in (-1e-5, 0, 1e-5))
        scores = scores + (weighted * at).real.sum(axis=1)
        # The derivative has no integral across a pole, and they lie at η = ±iπ.
        is_regular = np.abs(eta.imag) < (0.8 * np.pi if has_poles(problem, score) else np.inf)
        slope = weighted * is_regular * ((below - above) / 2e-5)
        information = information + np.tensordot(slope, x, ((1, 2), (1, 2))).real
    return scores, information


def distance_from_root(problem, results):
    """Return the Newton step in standard errors, and how long it may be."""
    score = dict(results.summary2().tables[0].to_numpy())["Score"]
    tolerance = TOLERANCE_WITH_POLES if has_poles(problem, score) else TOLERANCE
    distance = np.inf
    # An oscillating integrand needs a finer grid, and a slowly decaying one a wider grid.
    rules = [(0.5, 7, False), (0.25, 10, False), (0.1, 14, False), (0.04, 7, False)]
    if problem.is_weighted and not has_poles(problem, score):
        # Raw weights of e⁶⁰ that cancel to 1 leave no digits on any grid along the usual path.
        rules.append((0.04, 7, True))
    for rule in rules:
        with np.errstate(all="ignore"):
            scores, information = brute_force(problem, results, score, *rule)
        if np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0:
            step = np.linalg.solve(information, scores.sum(axis=1))
            # A group with no events has standard errors of 0 under the identity link.
            distance = min(distance, np.max(np.abs(step) / np.maximum(results.bse, 1e-10)))
        if distance <= tolerance:
            break
    return distance, tolerance


def check_curve(problem, results):
    """Return False if some number is not finite; raise if the curve is not the model's mean."""
    data, names = problem.data, list(problem.cov)
    found = results.dose_response(data[names].mean().to_dict()).summary_frame()
    dose = np.broadcast_to(found[names].to_numpy().T, (len(names), len(data)))
    eta = results.params.to_numpy() @ design(results.params.index, data, dose)
    expected = np.average(MEANS[problem.link](eta), weights=data.s)
    np.testing.assert_allclose(found["mean"], expected, rtol=1e-7, atol=1e-12)
    numbers = (results.params, results.bse, results.pvalues, found)
    return all(np.isfinite(part).all(axis=None) for part in numbers)


def classified(message, causes):
    return next((cause for phrase, cause in causes.items() if phrase in message), message[:70])


def run(problem):
    """Return how the problem ends, its detail, its warnings, and the distance from a root."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results = fit(problem)
            is_finite = check_curve(problem, results)
            distance, tolerance = distance_from_root(problem, results)
        except csm.CSModelsError as error:
            return "refused", classified(str(error), REFUSALS), set(), np.nan
        except Exception as error:
            return "FAULT", f"{type(error).__name__}: {error}", set(), np.nan
    given = {classified(str(warning.message), WARNINGS) for warning in caught}
    if any(not issubclass(warning.category, csm.CSModelsWarning) for warning in caught):
        return "FAULT", "a warning from another library", given, distance
    if not is_finite:
        return "FAULT", "silent NaN or infinity", given, distance
    if distance <= tolerance:
        return "verified root", "with a warning" if given else "without a warning", given, distance
    if given & EXCUSES:
        return "warned that the root is in doubt", min(given & EXCUSES), given, distance
    return "FAULT", "false convergence", given, distance


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=7200)
    parser.add_argument("--first", type=int, default=0)
    arguments, started, rows = parser.parse_args(), time.perf_counter(), []
    warned = Counter()
    for number in range(arguments.first, arguments.first + arguments.problems):
        problem = make_problem(number)
        end, detail, given, distance = run(problem)
        warned.update(given)
        family = f"{problem.family}, {problem.link}, {problem.score}"
        rows.append((end, detail, problem.model.__name__, family, distance))
        if end == "FAULT":
            about = f"{problem.model.__name__}, {family}, {problem.shape}, n = {len(problem.data)}"
            print(f"Problem {number} ({about}): {detail}; {distance:.2g}; {sorted(given)}")
    table = pd.DataFrame(rows, columns=["end", "detail", "model", "family", "distance"])
    print(table.groupby(["end", "detail"]).size().to_string(), end="\n\n")
    for by in ("model", "family"):
        print(pd.crosstab(table[by], table.end).to_string(), end="\n\n")
    print("Warnings:", *(f"{count:6,}  {cause}" for cause, count in warned.most_common()), sep="\n")
    faults = int((table.end == "FAULT").sum())
    print(f"\n{len(table):,} problems, {faults} faults, {time.perf_counter() - started:.0f} s")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
