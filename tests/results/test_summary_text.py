"""How numbers, facts and tables are written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import confounded

import csmodels as csm
from csmodels.results.reports.summary import Report, Summary, Summary2, as_text, number

DATA = confounded()
TABLE = pd.DataFrame({"coef": [-1.5, 20.0], "pvalue": [0.0009, 0.0012]}, ["a_b", "c<d"])
REPORT = Report("Title", {"Model": "Y ~ A", "Rows": "3"}, {"Table": TABLE}, ["A note."])


def facts(results):
    return dict(results.summary().tables[0].data)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (12345, "12,345"),
        (np.nan, ""),
        (0.0, "0.0000"),
        (0.05, "0.05000"),
        (1.0, "1.0000"),
        (-99.5, "-99.5000"),
        (123.456, "123.5"),
        (1234.56, "1235"),
        (9876543.2, "9876543"),
        (1.5e7, "1.500e+07"),
    ],
)
def test_a_number_keeps_four_digits(value, text):
    assert number(value) == text


@pytest.mark.parametrize(
    ("name", "values", "cells"),
    [
        ("x", [0.0, 0.015, 150.0], ["0.0000", "0.0150", "150.0000"]),
        ("x", [0.009, 1.0], ["0.00900", "1.00000"]),
        ("x", [0.00015, 1.0], ["0.00015", "1.00000"]),
        ("x", [9e-5, 1.0], ["9.00e-05", "1.0000"]),
        ("x", [100.0, -9e6, 1.5e7], ["100.0", "-9000000.0", "1.50e+07"]),
        ("x", [1000, 2], ["1,000", "2"]),
        ("t", [1.234, 0.001], ["1.23", "0.00"]),
        ("df", [12.34], ["12.3"]),
        ("P>|z|", [0.0009, 0.001, 0.5], ["<0.001", "0.001", "0.500"]),
    ],
)
def test_a_column_shares_its_decimals(name, values, cells):
    assert as_text(pd.DataFrame({name: values}, [""] * len(values))).split() == [name, *cells]


@pytest.mark.parametrize("kind", [Summary, Summary2])
def test_a_report_as_text(kind):
    assert kind(REPORT).as_text().splitlines() == [
        " " * 36 + "Title",
        "=" * 78,
        "Model:  Y ~ A",
        "Rows:   3",
        "",
        "Table",
        "-" * 78,
        "            coef      pvalue",
        "a_b      -1.5000      <0.001",
        "c<d      20.0000       0.001",
        "=" * 78,
        "[1] A note.",
    ]


def test_a_report_as_latex_and_html():
    lines = Summary(REPORT).as_latex().splitlines()
    start = lines.index(r"\begin{tabular}{lrr}")
    assert lines[start + 2 : start + 6] == [
        r" & coef & pvalue \\",
        r"\midrule",
        r"a\_b & $-$1.5000 & \textless{}0.001 \\",
        r"c\textless{}d & 20.0000 & 0.001 \\",
    ]
    cell = '<td style="text-align:right">{}</td>'.format
    row = f'<tr><th style="text-align:left">c&lt;d</th>{cell("20.0000")}{cell("0.001")}</tr>'
    assert row in Summary(REPORT).as_html()


def test_a_wide_table_widens_the_rules_and_long_notes_wrap_at_spaces():
    wide = pd.DataFrame({"x" * 90: [1.0]})
    lines = (
        Summary(Report("T", {"a": "b"}, {"W": wide}, ["well-known " * 10])).as_text().splitlines()
    )
    assert lines[1] == "=" * 93 and len(lines[6]) == 93
    assert lines[-2:] == ["[1] " + " ".join(["well-known"] * 8), "    well-known well-known"]


def test_an_edited_table_keeps_its_title_and_takes_the_format():
    summary = Summary2(REPORT, "%.1f")
    summary.tables[1] = summary.tables[1].drop(columns="pvalue")
    assert summary.as_text().split()[-11:-4] == [
        "Table",
        "-" * 78,
        "coef",
        "a_b",
        "-1.5",
        "c<d",
        "20.0",
    ]


def test_the_facts_of_a_survey_count_its_rows_and_clusters():
    data = DATA.assign(psu=DATA.index % 30, Y=DATA.Y.mask(DATA.index.isin([4, 5])))
    options = {"groups": "psu", "strata": data.psu % 3, "subset": data.psu > 3, "offset": "w"}
    found = facts(csm.CSGFormula("Y ~ A * V + L", data, me_cov={"A": 0.2}, **options).fit())
    rows = "258 analysed; 2 dropped for missing values; 40 outside the subset or of weight 0"
    assert found["Rows"] == rows
    assert found["Design"] == "30 clusters in 3 strata, 26 analysed; 23 degrees of freedom"
    assert found["Corrected terms"] == "A, A:V"
    assert found["Family"].endswith(", with an offset")
    assert (found["Outcome model"], found["Outcome"]) == ("Y ~ A * V + L", "Y")


def test_the_facts_of_a_naive_weighted_bootstrap():
    model = csm.CSIPW("Y ~ A", DATA, propensity="A ~ L", me_cov={"A": 0.2}, strata="V")
    found = facts(model.fit(correction="naive", cov_type="bootstrap", n_boot=5, rng=0))
    assert found["Design"] == "300 rows in 2 strata; 298 degrees of freedom"
    assert found["Covariance"] == "bootstrap, 5 replicates, 0 failed"
    assert (found["Structural model"], found["Corrected terms"]) == ("Y ~ A", "none")
    assert "Scale" not in found


@pytest.mark.parametrize("covariance", [0, 0.05])
def test_the_table_of_errors_shows_covariances_only_if_there_are_any(covariance):
    cov = pd.DataFrame([[0.2, covariance], [covariance, 0.1]], ["A", "L"], ["A", "L"])
    table = csm.CSGFormula("Y ~ A + L", DATA, me_cov=cov).fit().summary2().tables[-1]
    variances = np.diag(cov)
    assert_allclose(table.iloc[:, :2].T, [variances, np.sqrt(variances)])
    assert_allclose(table["reliability"], 1 - variances / DATA[["A", "L"]].var(), rtol=1e-3)
    assert list(table.columns[3:]) == (["cov with A", "cov with L"] if covariance else [])


def test_the_coefficients_are_listed_at_the_level_asked_for():
    results = csm.CSGFormula("Y ~ A", DATA, me_cov=0.2).fit(cov_type="jackknife")
    table = results.summary2(alpha=0.1, xname=["one", "dose"]).tables[1]
    assert list(table.columns) == ["coef", "std err", "t", "df", "P>|t|", "[0.05", "0.95]"]
    assert list(table.index) == ["one", "dose"]
    assert_allclose(table.iloc[:, -2:], results.conf_int(0.1))
    for text in (repr(results), str(results.summary()), str(results.summary2())):
        assert "[0.025" in text and "0.975]" in text


def test_an_edited_title_shows():
    summary = Summary(REPORT)
    summary.title, summary.tables[0].title = "Old", "New"
    assert summary.as_text().split()[0] == "New"


def test_added_tables_and_notes_are_shown():
    summary = Summary2(REPORT)
    summary.tables.append(pd.DataFrame([["left", "right"]]))
    summary.add_extra_txt("One more.")
    summary.extra_txt = "Two.\nThree."
    lines = summary.as_text().splitlines()
    assert lines[-4:] == ["[1] A note.", "[2] One more.", "[3] Two.", "[4] Three."]
    assert lines[-6].split() == ["left", "right"]
    assert lines.count("Table") == 1


def test_a_report_without_facts_starts_with_its_table():
    summary = Summary2(REPORT)
    del summary.tables[0]
    assert summary.as_text().splitlines()[2] == "Table"
