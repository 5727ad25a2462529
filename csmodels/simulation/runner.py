"""Spread a study's replicates over workers."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from csmodels.arguments import count, seed, workers
from csmodels.errors import CSModelsError, Finding, warn
from csmodels.parallel import each
from csmodels.progress import progress_bar
from csmodels.simulation.checkpoint import Checkpoint
from csmodels.simulation.estimates import Fit, match, true_values
from csmodels.simulation.replicate import Design, Key, call
from csmodels.simulation.results import SimulationResults, tidy
from csmodels.simulation.scenarios import check_functions, expand

# Enough to spread the cost of limiting BLAS, and few enough to lose little in an interruption.
DATASETS_PER_TASK = 5


def run(
    generate: Callable[..., Any],
    analyses: Mapping[str, Callable[..., Any]],
    *,
    truth: Any,
    scenarios: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    n_datasets: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> SimulationResults:
    """Draw many data sets, and apply every analysis to each.

    Each function receives, by keyword, those of ``rng`` and the scenario's settings that its
    signature names. If the functions take all their randomness from ``rng``, the results are the
    same for any number of workers.

    Parameters
    ----------
    generate : callable
        Returns one data set, which may be any object. It must take ``rng``, a numpy Generator.
    analyses : dict of callables
        The methods to compare, by name. Each takes its own copy of the data set as its first
        argument. It returns fitted results, a dose-response curve, or a DataFrame with a row for
        each estimand and the columns ``estimate`` and, optionally, ``std_err``, ``ci_lower`` and
        ``ci_upper``, as ``contrast`` does. To report several covariances from one fit, return a
        dict of these. An exception, a NaN or an unconverged fit counts as a failure.
    truth : float, sequence, mapping or callable
        The true values: in the order of the estimands, or by their labels. Estimands that a
        mapping leaves out get no bias or coverage. A function of the settings may return them.
    scenarios : dict of lists, or list of dicts, optional
        Settings to cross, or each scenario's settings. Values are numbers, strings or None.
    n_datasets : int, default 1000
        The number of data sets in each scenario.
    rng : int or numpy.random.Generator, optional
        The seed of the whole study.
    n_jobs : int, optional
        The number of workers, or -1 for one per core. By default one, or whatever an enclosing
        ``joblib.parallel_config`` sets, such as a whole Dask cluster.
    checkpoint : path, optional
        A file that keeps finished replicates. The same call resumes from it, and a larger
        ``n_datasets`` extends it. A file from another study or seed is refused.
    progress : bool, default True
        Show a progress bar.

    Returns
    -------
    SimulationResults

    Warns
    -----
    CSModelsWarning
        Once, at the end, if any analysis failed or warned.

    Examples
    --------
    Measurement error flattens an uncorrected slope:

    >>> import statsmodels.formula.api as smf
    >>> from csmodels import datasets, simulation
    >>> study = datasets.Study2()
    >>> results = simulation.run(
    ...     study.sample,
    ...     {"OLS": lambda data: smf.ols("Y ~ A1 + A2 + L", data).fit()},
    ...     truth=study.outcome_params,
    ...     scenarios={"n": [2000]},
    ...     n_datasets=20,
    ...     rng=0,
    ...     progress=False,
    ... )
    >>> slope = results.summary().set_index("estimand").loc["A1"]
    >>> print(f"bias {slope['bias']:.1f}, coverage {slope['coverage']:.0%}")
    bias -0.2, coverage 0%
    """
    settings = expand(scenarios)
    check_functions(generate, analyses, truth, settings[0])
    truths = [true_values(call(truth, **s) if callable(truth) else truth) for s in settings]
    n_datasets = count("n_datasets", n_datasets, least=2)
    n_jobs = None if n_jobs is None else workers(n_jobs)
    if checkpoint is not None and (rng is None or not isinstance(checkpoint, str | os.PathLike)):
        raise CSModelsError(
            "A run can resume only from a file and with a fixed seed. "
            "Pass both, for example checkpoint='study.jsonl', rng=0."
        )
    design = Design(generate, dict(analyses), settings, seed(rng))
    store = None if checkpoint is None else Checkpoint(checkpoint, design)
    fits = {} if store is None else _resume(store, design, n_jobs)

    # Scenarios take turns, so that the time remaining is estimated well from the start.
    keys = [(scenario, i) for i in range(n_datasets) for scenario in range(len(settings))]
    pending = [key for key in keys if key not in fits]
    done = len(keys) - len(pending)
    with progress_bar(len(keys), progress, initial=done, unit=" data sets") as bar:
        for finished in _compute(design, pending, n_jobs):
            if store is not None:
                store.append(finished)
            for (scenario, _), replicate in finished.items():
                for fit in replicate:
                    match(fit.estimates, truths[scenario])  # Refuse a wrong truth at once.
            fits.update(finished)
            bar.update(len(finished))

    results = SimulationResults(tidy(design, fits, truths, n_datasets))
    _report_problems(results, [*settings[0], "replicate", "method"], len(keys) * len(analyses))
    return results


def _compute(design: Design, keys: list[Key], n_jobs: int | None) -> Iterator[dict[Key, list[Fit]]]:
    starts = range(0, len(keys), DATASETS_PER_TASK)
    return each(design.replicates, [keys[s : s + DATASETS_PER_TASK] for s in starts], n_jobs)


def _resume(store: Checkpoint, design: Design, n_jobs: int | None) -> dict[Key, list[Fit]]:
    """Load a checkpoint, and repeat one of each scenario's replicates to see that it is ours."""
    saved = store.load()
    # A failed fit has no numbers to compare, so take the replicate with the most estimates.
    ranked = sorted(saved, key=lambda key: (sum(len(fit.estimates) for fit in saved[key]), key))
    probes = {key[0]: key for key in ranked}
    for repeated in list(_compute(design, list(probes.values()), n_jobs)):
        for key, replicate in repeated.items():
            store.require_same(saved[key], replicate)
    return saved


def _report_problems(results: SimulationResults, fit_columns: list[str], n_fits: int) -> None:
    failed, warned = (
        results.replicates[results.replicates[kind] != ""].drop_duplicates(fit_columns)[kind]
        for kind in ("error", "warning")
    )
    if len(failed) or len(warned):
        warn(
            Finding(
                "simulation-problems",
                f"Of {n_fits} fits, {len(failed)} failed and {len(warned)} gave a warning.",
                "Failed fits are counted in summary() but left out of its statistics; problems() "
                f"lists every message. The first is: {(failed if len(failed) else warned).iloc[0]}",
            )
        )
