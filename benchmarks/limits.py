"""Check the stated limits from both sides, each case in a fresh process with its memory capped.

    python benchmarks/limits.py [past inside] [--only words]

Past a limit, on 100,000 rows, the refusal must come within 5 seconds and 2 GB. Just inside it, on
4,000 rows and on ten times as many, an answer or a stated limit must come within 5 minutes and
4 GB. The cap is on the whole process's address space, libraries and data included, and needs Linux.
"""

import argparse
import os
import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd

import csmodels as csm

STEPS = [step / 30 for step in range(30)]


def joined(operator, count, template="x{}"):
    return operator.join(map(template.format, range(count)))


def model(data, terms, **options):
    return csm.CSGFormula(f"Y ~ A + {terms}", data, **{"me_cov": {"A": 0.1}, **options})


def formula(terms):
    return lambda data: model(data, terms).fit()


def grid(count, power):
    terms, me_cov = joined(" + ", count, f"I(x{{}}^{power})"), {f"x{j}": 0.01 for j in range(count)}
    return lambda data: model(data, terms, me_cov=me_cov).fit()


def band(n_doses):
    doses = np.linspace(-1, 1, n_doses)
    return lambda data: (
        model(data, "x0").fit().dose_response(doses).summary_frame(simultaneous=True)
    )


CASES = {
    "an integer ID as a factor": formula("C(id)"),
    "a text ID as a factor": formula("name"),
    "two factors of 300 levels, crossed": formula("C(id % 300):C(id // 334)"),
    "20 terms of 1,500 columns each": formula(joined(" + ", 20, "C(id % 1500):x{}")),
    "all triples of 40 variables": formula(f"({joined(' + ', 40)})^3"),
    "40 interactions of 8 factors": formula(
        f"{joined(':', 7, 'I(x{} > 0)')}:({joined(' + ', 40, 'I(x{} > 1)')})"
    ),
    "a sum of 30 variables to the power 6": formula(f"I(({joined(' + ', 30)})^6)"),
    "bs(x0, df=50000)": formula("bs(x0, df=50000)"),
    "20 splines of 100 columns": formula(joined(" + ", 20, "bs(x{}, df=100)")),
    "two splines of 100 columns, crossed": formula("bs(x0, df=100):cr(x1, df=100)"),
    "pd.get_dummies of 3,000 levels": formula("pd.get_dummies(id % 3000)"),
    "more parameters than rows": lambda data: model(data[:1500], "C(id)"),
    "I(A**500)": formula("I(A**500)"),
    "poly(A, 500)": formula("poly(A, 500)"),
    "40 variables, fully crossed": formula(joined(" * ", 40)),
    "a formula of a million characters": formula("x0 + " * 200_000 + "x0"),
    "5,000 operations in one term": formula(f"I({' + '.join(['x0'] * 5000)})"),
    "quadrature over 12 squared variables": grid(12, 2),
    "quadrature over 40 cubed variables": grid(40, 3),
    "a billion Monte Carlo draws": lambda data: model(data, "x0").fit(
        method="monte-carlo", n_draws=10**9
    ),
    "a propensity model for 500 levels": lambda data: csm.CSIPW(
        "Y ~ C(site)", data, propensity="site ~ x0", me_cov={"site": 0}
    ),
    "a default grid of 1,500 doses": lambda data: (
        model(data, "C(arm)", exposures=["A", "arm"]).fit().dose_response()
    ),
    "a plot of 30 lines": lambda data: (
        model(data, "x0", exposures=["A", "x0"])
        .fit()
        .dose_response({"A": STEPS * 30, "x0": sorted(STEPS * 30)})
        .plot()
    ),
    "a band over 5,001 doses": band(5001),
    "a subgroup for every row": lambda data: model(data, "x0").fit().dose_response([0], by="x0"),
}


def cox(data, terms, **options):
    formula = f"Surv(time, Y > -1) ~ A + {terms}"
    return csm.CSGFormula(formula, data, me_cov={"A": 0.1}, **options).fit()


def misrecorded(data, **levels):
    wrong = {
        n: csm.Misclassification(pd.DataFrame(0.9 * np.eye(k) + 0.1 / k)) for n, k in levels.items()
    }
    draws = np.random.default_rng(1).permutation(len(data))
    for position, (name, k) in enumerate(levels.items()):
        data = data.assign(**{name: np.roll(draws, position) % k})
    terms = " + ".join(f"C({name})" for name in levels)
    return model(data, terms, misclassified=wrong, exposures="A").fit()


INSIDE = {
    "1,990 columns": formula("C(id % 1989)"),
    "a power of 20": formula("I(x0^20)"),
    "a spline of 100 columns": formula("bs(x0, df=100)"),
    "an interaction of 8 variables": formula(joined(":", 8)),
    "a formula of 99,000 characters": formula("x0 + " * 19_800 + "x0"),
    "a grid of nodes in 5 squared variables": grid(5, 2),
    "20,000 Monte Carlo draws": lambda data: model(data, "x0").fit(
        method="monte-carlo", n_draws=20_000, rng=0
    ),
    "a propensity model for 20 levels": lambda data: csm.CSIPW(
        "Y ~ C(level)", data.assign(level=data.id % 20), propensity="level ~ x0", me_cov={}
    ).fit(),
    "200 misclassified combinations": lambda data: misrecorded(data, U=5, V=5, W=8),
    "200 misclassified levels": lambda data: misrecorded(data, U=200),
    "a default grid of 1,000 doses": lambda data: (
        model(data.assign(arm=data.id % 20), "C(arm)", exposures=["A", "arm"])
        .fit()
        .dose_response()
        .summary_frame()
    ),
    "a band over 5,000 doses": band(5000),
    "50 subgroups, plotted": lambda data: (
        model(data.assign(g=data.id % 50), "C(g)").fit().dose_response(by="g").plot()
    ),
    "risks at 2,000 times": lambda data: (
        cox(data, "x0").dose_response([0, 1], time=np.linspace(0.1, 2, 2000)).summary_frame()
    ),
    "a restricted mean over 100 strata": lambda data: (
        cox(data, "x0 + strata(id % 100)")
        .dose_response(STEPS[:10], time=0.5, measure="rmst")
        .summary_frame()
    ),
    "a jackknife of 150 parameters in clusters": lambda data: model(
        data, "C(id % 149)", groups=data.id // 10
    ).fit(cov_type="jackknife"),
    "latent, with 100 Cox strata": lambda data: cox(
        data, "x0 + strata(id % 100)", latent=csm.Latent()
    ),
}
# For each side: its cases, their numbers of rows, and the seconds and bytes allowed.
SIDES = {
    "past": (CASES, [100_000], 5, 2 * 10**9),
    "inside": (INSIDE, [4000, 40_000], 300, 4 * 10**9),
}


def run_case(side, name, n_rows):
    """In the child process: print how it ended, if by an answer or by a stated limit."""
    cases, _, _, cap = SIDES[side]
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n_rows, 42)), columns=["Y", "A", *joined(" ", 40).split()])
    data = data.assign(id=data.index, site=data.index % 500, arm=data.index % 30)
    data = data.assign(name="p" + data.id.astype(str), time=rng.exponential(size=n_rows))
    started, ending = time.perf_counter(), "answered"
    try:
        cases[name](data)
    except csm.CSModelsError as error:
        if "limit" not in str(error):
            raise
        ending = "refused"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    print(ending, time.perf_counter() - started, peak)


def passes(side, name, n_rows):
    # Every BLAS thread reserves address space, so the cap would otherwise depend on the cores.
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment["MPLBACKEND"] = "Agg"
    allowed = SIDES[side][2]
    command = [sys.executable, __file__, side, "--only", name, "--child", str(n_rows)]
    try:
        child = subprocess.run(
            command,
            env=environment,
            capture_output=True,
            text=True,
            timeout=allowed + 10,
            check=True,
        )
    except subprocess.SubprocessError as error:
        print(f"| {name} | {n_rows:,} | FAILED | | {(error.stderr or 'no answer')[-200:]!r} |")
        return False
    ending, seconds, peak = child.stdout.split()
    is_good = float(seconds) <= allowed and (ending == "refused" or side == "inside")
    ending += "" if is_good else ", FAILED"
    print(
        f"| {name} | {n_rows:,} | {ending} | {float(seconds):.1f} | {float(peak):.0f} |", flush=True
    )
    return is_good


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sides", nargs="*", help="past or inside; both by default")
    parser.add_argument("--only", default="", help="run the cases whose names hold these words")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return run_case(options.sides[0], options.only, options.child)
    print(
        "| Case | Rows | Ending | Seconds | Peak memory (MB) |\n| --- | ---: | --- | ---: | ---: |"
    )
    passed = [
        passes(side, name, n_rows)
        for side in options.sides or SIDES
        for name in SIDES[side][0]
        for n_rows in SIDES[side][1]
        if options.only in name
    ]
    print(f"\n{sum(passed)} of {len(passed)} cases passed.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
