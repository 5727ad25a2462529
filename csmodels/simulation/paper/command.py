"""The command that reruns the paper's simulations and writes their tables and figures."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from csmodels.arguments import choice, count
from csmodels.errors import CSModelsError, CSModelsWarning
from csmodels.simulation import SimulationResults, run
from csmodels.simulation.paper import tables
from csmodels.simulation.paper.figures import FIGURES
from csmodels.simulation.paper.studies import SIMEX, STUDIES

QUICK_DATASETS = 10


def main(argv: Sequence[str] | None = None) -> int:
    try:
        options = _options(argv)
        for name in options.studies:
            start = time.perf_counter()
            print(f"{name}: {STUDIES[name].title}", flush=True)
            notes = _write(name, _simulate(name, options), options.output)
            for note in [*notes, f"Took {time.perf_counter() - start:.0f} s."]:
                print(f"  {note}", flush=True)
    except CSModelsError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted. The same command resumes from here.", file=sys.stderr)
        return 130
    print(f"Tables and figures are in {options.output}")
    return 0


def _options(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m csmodels.simulation",
        description="Rerun the simulations of Richardson, Blette, Gilbert and Hudgens, and compare "
        "the results with their tables. An interrupted run resumes where it stopped.",
    )
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(STUDIES)} (default: all)")
    add("--quick", action="store_true", help=f"use {QUICK_DATASETS} data sets, and no SIMEX")
    add("--datasets", type=int, metavar="N", help="data sets per scenario (default: 1000)")
    add(
        "--simex",
        type=int,
        metavar="N",
        help="apply SIMEX, which is slow, to the first N data sets only; 0 leaves it out",
    )
    add("--jobs", type=int, default=-1, metavar="N", help="workers (default: one per core)")
    add("--seed", type=int, default=0, metavar="N", help="the seed (default: 0)")
    add("--output", type=Path, metavar="FOLDER", help="default: output, or output/quick")
    options = parser.parse_args(argv)

    options.studies = [choice("STUDY", name, STUDIES) for name in options.studies or STUDIES]
    if options.datasets is None:
        options.datasets = QUICK_DATASETS if options.quick else tables.N_DATASETS
    count("--datasets", options.datasets, least=2)
    count("--seed", options.seed, least=0)
    if options.simex is None:
        options.simex = 0 if options.quick else options.datasets
    if options.simex != 0:
        count("--simex, unless 0,", options.simex, least=2)
    if options.output is None:
        options.output = Path("output", "quick" if options.quick else "")
    return options


def _simulate(name: str, options: argparse.Namespace) -> SimulationResults:
    """Run SIMEX apart, on the same data sets, so that it can be added to a finished run."""
    study, replicates = STUDIES[name], []
    for simex, n_datasets in ((False, options.datasets), (True, options.simex)):
        analyses = {key: a for key, a in study.analyses.items() if (a.method == SIMEX) == simex}
        if not (analyses and n_datasets):
            continue
        with warnings.catch_warnings():
            # The command reports failures itself, in terms of its own files.
            warnings.filterwarnings("ignore", r"Of \d+ fits", CSModelsWarning)
            results = run(
                study.generate,
                analyses,
                truth=study.truth,
                scenarios=study.scenarios,
                n_datasets=min(n_datasets, options.datasets),
                rng=options.seed,
                n_jobs=options.jobs,
                checkpoint=options.output / "checkpoints" / f"{name}{'-simex' * simex}.jsonl",
            )
        replicates.append(results.replicates)
    return SimulationResults(pd.concat(replicates, ignore_index=True).fillna({"variant": ""}))


def _write(name: str, results: SimulationResults, folder: Path) -> list[str]:
    """Write one study's files, and return what to say about it."""
    study, replicates = STUDIES[name], results.replicates
    table = tables.performance(study, results.summary())
    both = None if study.published is None else tables.comparison(study, table)
    report = tables.report(study, table, both, results.problems())
    (folder / f"{name}.md").write_text(report, encoding="utf-8")
    table.to_csv(folder / f"{name}.csv", index=False)
    if both is not None:
        both.to_csv(folder / f"{name}-comparison.csv", index=False)
    if table["used"].any():
        FIGURES[name](replicates, table).savefig(folder / f"{name}.png", dpi=120)

    fit = [*study.scenarios, "replicate", "method"]
    flags = replicates[fit].assign(**{k: replicates[k] != "" for k in ("error", "warning")})
    fits = flags.groupby(fit).any()
    counts = (
        f"Of {len(fits)} fits, {fits['error'].sum()} failed and {fits['warning'].sum()} warned."
    )
    return [counts, *([] if both is None else tables.agreement(both))]
