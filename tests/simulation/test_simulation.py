"""The runner, on designs whose answers are known, and the command that reruns the paper."""

import os
import re
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from threadpoolctl import threadpool_info

import csmodels as csm
from csmodels import CSModelsError, CSModelsWarning, datasets, simulation
from csmodels.simulation.paper import tables
from csmodels.simulation.paper.command import main
from csmodels.simulation.paper.studies import STUDIES, Sample

PAPER = Path(__file__).parents[3] / "shared" / "design" / "paper.tex"


def make_study():
    """Build the functions locally, so that workers receive them by value, as from a notebook."""

    def generate(rng, n=5):
        return rng.normal(1, 2, n)

    def t_interval(y):
        se = stats.sem(y)
        half = stats.t.ppf(0.975, len(y) - 1) * se
        return pd.DataFrame(
            [[y.mean(), se, y.mean() - half, y.mean() + half]],
            columns=["estimate", "std_err", "ci_lower", "ci_upper"],
            index=["mean"],
        )

    def fragile(y, rng):
        if y[0] > 2:
            raise np.linalg.LinAlgError("too big")
        if y[0] < 0:
            warnings.warn("negative", stacklevel=1)
        return t_interval(rng.choice(y, 20))

    return generate, t_interval, fragile


generate, t_interval, fragile = make_study()


def run(analyses=None, generate=generate, **options):
    options = {"truth": 1, "n_datasets": 20, "rng": 0, "progress": False, **options}
    return simulation.run(generate, {"t": t_interval} if analyses is None else analyses, **options)


def run_fragile(**options):
    with pytest.warns(CSModelsWarning, match="failed"):
        return run({"t": t_interval, "fragile": fragile}, scenarios={"n": [5, 9]}, **options)


def constant(*estimates, **columns):
    return pd.DataFrame({"estimate": estimates, **columns})


def test_summary_agrees_with_normal_theory():
    n, m = 5, 2000
    row = run(n_datasets=m).summary().iloc[0]
    sd = 2 / np.sqrt(n)
    c4 = stats.chi.mean(n - 1) / np.sqrt(n - 1)
    # The t interval covers 95%, where estimate ± 1.96 std_err would cover 88%.
    theory = {
        "bias": (0, sd / np.sqrt(m)),
        "ese": (sd, sd / np.sqrt(2 * m)),
        "ase": (c4 * sd, sd * np.sqrt((1 - c4**2) / m)),
        "coverage": (0.95, np.sqrt(0.95 * 0.05 / m)),
    }
    for name, (value, mcse) in theory.items():
        assert row[name] == pytest.approx(value, abs=4 * mcse)
        assert row[f"{name}_mcse"] == pytest.approx(mcse, rel=0.15)
    assert (row["used"], row["failed"], row["warned"]) == (m, 0, 0)


def test_summary_of_four_known_replicates():
    values = iter([0.0, 1.0, 2.0, 13.0])

    def analysis(x):
        return constant(x, std_err=x + 1, ci_lower=x - 0.5, ci_upper=np.inf)

    row = run({"a": analysis}, lambda rng: next(values), n_datasets=4).summary().iloc[0]
    expected = {"bias": 3, "median_bias": 0.5, "ase": 5, "median_se": 2.5, "coverage": 0.5}
    assert row[list(expected)].to_dict() == expected
    assert row["ese"] == pytest.approx(np.sqrt(110 / 3))


def test_failures_and_warnings_are_counted_and_kept():
    first = run({"y": lambda y: constant(y[0])}, scenarios={"n": [5, 9]}).replicates
    results = run_fragile()
    rows = results.replicates.query("method == 'fragile'")
    assert list(rows["error"] != "") == list(first["estimate"] > 2)
    assert list(rows["warning"] != "") == list(first["estimate"] < 0)
    assert rows["estimate"].isna().tolist() == list(first["estimate"] > 2)

    failed = (first["estimate"] > 2).groupby(first["n"]).sum().tolist()
    warned = (first["estimate"] < 0).groupby(first["n"]).sum().tolist()
    summary = results.summary().query("method == 'fragile'")
    assert summary["failed"].tolist() == failed
    assert summary["warned"].tolist() == warned
    assert (summary["used"] + summary["failed"] == 20).all()
    problems = results.problems()
    assert problems["count"].tolist() == failed + warned
    assert set(problems["message"]) == {"LinAlgError: too big", "UserWarning: negative"}
    assert "failed" in repr(results)
    assert run().problems().empty


def test_every_kind_of_unusable_fit_is_a_failure():
    def unconverged(y):
        fit = sm.GLM(y, np.ones(len(y))).fit()
        fit.converged = False
        return fit

    analyses = {
        "raises": lambda y: 1 / 0,
        "nan": lambda y: constant(np.nan),
        "no error": lambda y: constant(1, std_err=np.inf),
        "no interval": lambda y: constant(1, ci_lower=np.nan, ci_upper=2),
        "unconverged": unconverged,
    }
    with pytest.warns(CSModelsWarning, match="Of 100 fits, 100 failed.*ZeroDivisionError"):
        summary = run(analyses).summary()
    assert summary["method"].tolist() == list(analyses)
    assert (summary["failed"] == 20).all()
    assert summary["bias"].isna().all()


def test_an_estimand_that_is_sometimes_absent_counts_as_failed():
    with pytest.warns(CSModelsWarning, match="did not return this estimand"):
        results = run({"a": lambda y: constant(*y[: 1 + (y[0] > 1)])}, truth={0: 1, 1: 1})
    absent = (results.replicates.query("estimand == '0'")["estimate"] <= 1).sum()
    assert results.summary()["failed"].tolist() == [0, absent]


def test_what_is_not_given_is_not_guessed():
    def analysis(y):
        return {"bare": constant(y[0], y[1], std_err=1), "full": t_interval(y)}

    summary = run({"a": analysis}, truth={"0": 1}).summary()
    assert summary["variant"].tolist() == ["bare", "bare", "full"]
    assert summary["bias"].notna().tolist() == [True, False, False]
    assert summary["coverage"].isna().all()


def test_statsmodels_results_are_read_with_their_own_intervals():
    ours = run({"a": lambda y: sm.OLS(y, np.ones(len(y))).fit()}).replicates
    columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(ours[columns], run().replicates[columns])


def test_settings_reach_the_functions_that_name_them():
    results = run(
        {"a": lambda total, scale: constant(total * (scale or 1))},
        lambda rng, n: n,
        truth=lambda n: n,
        scenarios={"n": np.array([1, 2]), "scale": [None, 10]},
    )
    assert results.summary()["bias"].tolist() == [0, 9, 0, 18]


def test_methods_and_scenarios_do_not_disturb_each_other():
    def vandal(y, rng):
        y[:] = rng.normal()
        return constant(0)

    def noisy(y, rng):
        return t_interval(y + rng.normal())

    alone = run({"noisy": noisy}, scenarios=[{"n": 9}]).replicates
    crowd = run({"vandal": vandal, "noisy": noisy}, scenarios={"n": [5, 9]}, n_datasets=25)
    among = crowd.replicates.query("n == 9 and method == 'noisy' and replicate < 20")
    pd.testing.assert_frame_equal(among.reset_index(drop=True), alone)
    assert alone["estimate"].is_unique
    assert set(run(rng=1).replicates["estimate"]).isdisjoint(run().replicates["estimate"])


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_are_identical_on_two_workers(backend):
    with joblib.parallel_config(backend=backend):
        parallel = run_fragile(n_jobs=2)
    pd.testing.assert_frame_equal(parallel.replicates, run_fragile().replicates, check_exact=True)


def test_workers_use_one_blas_thread():
    def threads(y):
        return constant(max((pool["num_threads"] for pool in threadpool_info()), default=1))

    assert (run({"a": threads}).replicates["estimate"] == 1).all()


def test_results_are_identical_on_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        on_dask = run_fragile(checkpoint=tmp_path / "study.jsonl")
        resumed = run_fragile(checkpoint=tmp_path / "study.jsonl")
        pids = run({"pid": lambda y: pd.DataFrame({"estimate": [os.getpid()]})}).replicates
        assert set(pids["estimate"]) <= set(client.run(os.getpid).values())
    for results in (on_dask, resumed):
        pd.testing.assert_frame_equal(
            results.replicates, run_fragile().replicates, check_exact=True
        )


def test_an_interrupted_run_resumes(tmp_path):
    path, calls = tmp_path / "new" / "study.jsonl", []

    def interrupted(rng):
        calls.append(None)
        if len(calls) == 13:
            raise KeyboardInterrupt
        return generate(rng)

    with pytest.raises(KeyboardInterrupt):
        run(generate=interrupted, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-9])  # As if killed while writing the tenth replicate.
    resumed = run(generate=interrupted, checkpoint=path)
    assert len(calls) == 13 + 1 + 11  # One saved replicate is repeated as a check.
    pd.testing.assert_frame_equal(resumed.replicates, run().replicates, check_exact=True)
    for n_datasets in (30, 7):
        pd.testing.assert_frame_equal(
            run(checkpoint=path, n_datasets=n_datasets).replicates,
            run(n_datasets=n_datasets).replicates,
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rng": 1}, "different seed"),
        ({"scenarios": {"n": [6]}}, "different list of scenarios"),
        ({"analyses": {"z": t_interval}}, "different list of analyses"),
        ({"analyses": {"t": lambda y: t_interval(y).assign(ci_upper=9)}}, "does not reproduce"),
        ({"generate": lambda rng: rng.normal(1, 3, 5)}, "does not reproduce"),
    ],
)
def test_a_checkpoint_from_another_study_is_refused(tmp_path, change, message):
    path = tmp_path / "study.jsonl"
    run(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(CSModelsError, match=message):
        run(checkpoint=path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", ["a,b\n1,2", "notes", '{"a": 1}\n'])
def test_another_file_is_not_overwritten(tmp_path, content):
    path = tmp_path / "mine.txt"
    path.write_text(content)
    with pytest.raises(CSModelsError, match="not a checkpoint"):
        run(checkpoint=path)
    assert path.read_text() == content


def test_progress_is_shown(capsys):
    run(progress=True)
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"analyses": t_interval}, "analyses must be a dict"),
        ({"analyses": {"a": "t"}}, "must be a function"),
        ({"analyses": {"a": lambda y, level: None}}, "level"),
        ({"analyses": {"a": lambda y: y.mean()}}, "must return fitted results"),
        ({"analyses": {"a": lambda y: constant("x")}}, "must hold numbers"),
        ({"analyses": {"a": lambda y: constant(1, ci_lower=0)}}, "or neither"),
        ({"analyses": {"a": lambda y: pd.concat([constant(1)] * 2)}}, "different label"),
        ({"generate": lambda: 1}, "argument named rng"),
        ({"truth": [1, 2]}, "truth has 2 value"),
        ({"truth": {"average": 1}}, "returns 'mean'"),
        ({"truth": None}, "truth must be"),
        ({"truth": np.nan}, "truth must be"),
        ({"scenarios": {"size": [5]}}, "setting 'size'"),
        ({"scenarios": {"method": ["a"]}}, "cannot be called 'method'"),
        ({"scenarios": {"n": []}}, "non-empty"),
        ({"scenarios": {"n": [5, 5]}}, "twice"),
        ({"scenarios": {"n": [[5]]}}, "a number, a string or None"),
        ({"scenarios": [{"n": 5}, {}]}, "same keys"),
        ({"n_datasets": 1}, "at least 2"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"checkpoint": "unused.jsonl", "rng": None}, "fixed seed"),
        ({"checkpoint": "."}, "cannot be opened"),
    ],
)
def test_bad_studies_are_refused(options, message):
    with pytest.raises(CSModelsError, match=message):
        run(**options)


def test_importing_leaves_matplotlib_alone():
    code = "import sys, csmodels.datasets, csmodels.simulation; print('matplotlib' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "False"


def test_curves_and_contrasts_are_read_with_their_own_intervals():
    study, at = datasets.Study3(), {"A": [0, 0.25]}
    data = study.sample(500, rng=0)
    fit = csm.CSGFormula.from_formula(
        "Y ~ A + L1", data, me_cov=study.me_cov, family=sm.families.Binomial()
    ).fit(cov_type="jackknife")
    curve, ratio = fit.dose_response(at=at), fit.contrast({"A": 0.25}, {"A": 0}, scale="ratio")

    rows = run({"a": lambda y: curve}, truth=study.dose_response(at), n_datasets=2).replicates[:2]
    assert rows["estimand"].tolist() == ["A=0", "A=0.25"]
    assert rows["truth"].tolist() == pytest.approx([0.475, 0.51875])
    assert rows["ci_upper"].tolist() == curve.summary_frame()["mean_ci_upper"].tolist()
    rows = run({"a": lambda y: ratio}, n_datasets=2).replicates
    assert rows["ci_lower"][0] == ratio["ci_lower"].item()
    rows = run({"a": lambda y: fit}, truth={"A": 0}, n_datasets=2).replicates[:3]
    np.testing.assert_array_equal(rows[["ci_lower", "ci_upper"]], fit.conf_int())


@pytest.mark.parametrize(
    ("study", "analysis", "estimand", "expected"),
    [
        ("study1", "Oracle", "η(1)", (0.731794, 0.019660)),
        ("study1", "Naive", "η(1)", (0.642813, 0.024897)),
        ("study1", "RC", "η(1)", (0.640531,)),
        ("study2", "Oracle", "γ1", (0.991481,)),
        ("study2", "Naive", "γ1", (0.824222,)),
        ("study3", "Oracle g-formula, PS and OR", "γ1", (0.226570, 0.102150)),
        ("study3", "Naive IPW, PS and OR", "γ1", (0.150598,)),
        ("study3", "RC DR, PS and OR", "γ1", (0.265412,)),
    ],
)
def test_the_papers_analyses_give_the_authors_results(
    reference, study, analysis, estimand, expected
):
    data = reference(f"{study}_n400.csv")
    sample = Sample(data, getattr(datasets, study.capitalize())().me_cov)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CSModelsWarning)
        ours = STUDIES[study].analyses[analysis](sample, None)["sandwich"].loc[estimand]
    # The authors divide variances by n − 1 in their calibration and in their DR weights.
    tolerance = 1e-3 if analysis.startswith("RC") else 2e-6
    assert ours.tolist()[: len(expected)] == pytest.approx(expected, abs=tolerance)


def test_the_slope_in_study_3_is_the_papers_contrast():
    study = datasets.Study3()
    data = study.sample(400, rng=0)
    fit = csm.CSDR.from_formula("Y ~ A*L2", data, propensity="A ~ L2", me_cov=study.me_cov).fit(
        cov_type="bias-corrected"
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*extrapolation", CSModelsWarning)
        contrast = fit.contrast({"A": 1}, {"A": 0})
    ours = STUDIES["study3"].analyses["CS DR, Neither"](Sample(data, study.me_cov), None)
    np.testing.assert_allclose(ours["bias-corrected"], contrast.drop(columns="pvalue"))


@pytest.mark.skipif(not PAPER.exists(), reason="the paper is not beside this checkout")
def test_published_figures_are_those_in_the_paper():
    text = PAPER.read_text(encoding="utf-8")
    printed = [row.split("&") for row in re.findall(r"((?:-?[\d.]+ & ){5}[\d.]+)\\\\", text)]
    names = ["Table 1", *(f"Web Table {number}" for number in range(1, 5))]
    stored = pd.concat([tables.published(name)[tables.PUBLISHED] for name in names])
    np.testing.assert_array_equal(stored, np.array(printed, dtype=float))


def test_differences_are_measured_in_monte_carlo_errors():
    # The paper has a bias of 1.9, an ESE of 27.6, and coverages of 88.3 and 89.1.
    ours = {"subcohort": 0.05, "method": "CS", "estimand": "γ1", "used": 1000, "used_bc": 1000}
    ours |= {"bias": -3, "bias_mcse": 1, "ese": 30, "coverage": 90, "coverage_bc": 89.1}
    both = tables.comparison(STUDIES["two-phase"], pd.DataFrame([ours]))
    assert both["bias_z"].item() == pytest.approx(-4.9 / np.hypot(1, 27.6 / np.sqrt(1000)))
    chi2 = stats.chi2_contingency([[900, 100], [883, 117]], correction=False).statistic
    assert both["coverage_z"].item() == pytest.approx(np.sqrt(chi2))
    assert tables.agreement(both)[0].startswith("2 of 3 ")
    assert tables.differences(both)["statistic"].tolist() == ["Bias"]


def test_the_command_writes_every_table_and_figure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["--quick", "--datasets", "2", "--jobs", "1"]) == 0
    folder = tmp_path / "output" / "quick"
    for name, study in STUDIES.items():
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert study.title in (folder / f"{name}.md").read_text(encoding="utf-8")
        assert pd.read_csv(folder / f"{name}.csv").eval("used + failed == 2").all()
    for name, rows in [("study1", 9), ("study2", 27), ("study3", 24), ("two-phase", 15)]:
        assert len(pd.read_csv(folder / f"{name}-comparison.csv")) == rows
    assert len(pd.read_csv(folder / "near-positivity-comparison.csv")) == 2 * 18


def test_simex_can_be_added_to_a_finished_run(tmp_path, monkeypatch):
    monkeypatch.setitem(STUDIES, "study1", replace(STUDIES["study1"], scenarios={"n": [400]}))
    command = ["study1", "--datasets", "3", "--jobs", "1", "--output", str(tmp_path), "--simex"]
    assert main([*command, "0"]) == 0
    before = pd.read_csv(tmp_path / "study1.csv")
    assert main([*command, "2"]) == 0
    after = pd.read_csv(tmp_path / "study1.csv")
    assert after.query("method == 'SIMEX'")["used"].unique().tolist() == [2]
    pd.testing.assert_frame_equal(after.query("method != 'SIMEX'").reset_index(drop=True), before)
    assert [path.name for path in tmp_path.glob("*.md")] == ["study1.md"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["study4"], "'two-phase'"),
        (["--datasets", "1"], "at least 2"),
        (["--seed", "-1"], "--seed"),
    ],
)
def test_the_command_refuses_bad_arguments(arguments, message, capsys):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


def test_results_are_identical_under_the_multiprocessing_backend():
    with joblib.parallel_config(backend="multiprocessing"):
        pooled = run_fragile(n_jobs=2)
    pd.testing.assert_frame_equal(pooled.replicates, run_fragile().replicates)
