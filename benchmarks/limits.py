"""Check that every stated limit refuses within 5 seconds under a 2 GB memory cap.

    python benchmarks/limits.py

Each case runs in a fresh process, on 100,000 rows. The clock runs from the call to the refusal.
The cap is on the whole process's address space, libraries and data included, and needs Linux.
"""

import os
import resource
import subprocess
import sys
import time

SECONDS, BYTES, ROWS = 5, 2 * 10**9, 100_000
STEPS = [step / 30 for step in range(30)]


def joined(operator, count, template="x{}"):
    return operator.join(map(template.format, range(count)))


def model(csm, data, terms, **options):
    return csm.CSGFormula(f"Y ~ A + {terms}", data, **{"me_cov": {"A": 0.1}, **options})


def formula(terms):
    return lambda csm, data: model(csm, data, terms).fit()


def grid(count, power):
    terms, me_cov = joined(" + ", count, f"I(x{{}}^{power})"), {f"x{j}": 0.01 for j in range(count)}
    return lambda csm, data: model(csm, data, terms, me_cov=me_cov).fit()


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
    "more parameters than rows": lambda csm, data: model(csm, data[:1500], "C(id)"),
    "I(A**500)": formula("I(A**500)"),
    "poly(A, 500)": formula("poly(A, 500)"),
    "40 variables, fully crossed": formula(joined(" * ", 40)),
    "a formula of a million characters": formula("x0 + " * 200_000 + "x0"),
    "5,000 operations in one term": formula(f"I({' + '.join(['x0'] * 5000)})"),
    "quadrature over 12 squared variables": grid(12, 2),
    "quadrature over 40 cubed variables": grid(40, 3),
    "a billion Monte Carlo draws": lambda csm, data: model(csm, data, "x0").fit(
        method="monte-carlo", n_draws=10**9
    ),
    "a propensity model for 500 levels": lambda csm, data: csm.CSIPW(
        "Y ~ C(site)", data, propensity="site ~ x0", me_cov={"site": 0}
    ),
    "a default grid of 1,500 doses": lambda csm, data: (
        model(csm, data, "C(arm)", exposures=["A", "arm"]).fit().dose_response()
    ),
    "a plot of 30 lines": lambda csm, data: (
        model(csm, data, "x0", exposures=["A", "x0"])
        .fit()
        .dose_response({"A": STEPS * 30, "x0": sorted(STEPS * 30)})
        .plot()
    ),
    "a subgroup for every row": lambda csm, data: (
        model(csm, data, "x0").fit().dose_response([0], by="x0")
    ),
}


def run_case(name):
    """In the child process: succeed only by a refusal that states a limit."""
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    import numpy as np
    import pandas as pd

    import csmodels as csm

    values = np.random.default_rng(0).normal(size=(ROWS, 42))
    data = pd.DataFrame(values, columns=["Y", "A", *joined(" ", 40).split()])
    data = data.assign(id=data.index, site=data.index % 500, arm=data.index % 30)
    data["name"] = "p" + data.id.astype(str)
    started = time.perf_counter()
    try:
        CASES[name](csm, data)
    except csm.CSModelsError as error:
        if "limit" not in str(error):
            raise
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        print(time.perf_counter() - started, peak)
    else:
        sys.exit("It was not refused.")


def main():
    # Every BLAS thread reserves address space, so the cap would otherwise depend on the cores.
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment["MPLBACKEND"] = "Agg"
    print("| Case | Seconds | Peak memory (MB) |\n| --- | ---: | ---: |")
    failures = 0
    for name in CASES:
        command = [sys.executable, __file__, name]
        try:
            child = subprocess.run(
                command, env=environment, capture_output=True, text=True, timeout=60, check=True
            )
        except subprocess.SubprocessError as error:
            failures += 1
            print(f"| {name} | FAILED | {(error.stderr or 'no answer')[-200:]!r} |", flush=True)
            continue
        seconds, peak = map(float, child.stdout.split())
        failures += seconds > SECONDS
        print(
            f"| {name} | {seconds:.2f}{' FAILED' * (seconds > SECONDS)} | {peak:.0f} |", flush=True
        )
    print(f"\n{len(CASES) - failures} of {len(CASES)} cases refused within {SECONDS} s and 2 GB.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(run_case(sys.argv[1]) if len(sys.argv) > 1 else main())
