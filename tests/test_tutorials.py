"""Each tutorial's notebook agrees with its text. Building the manual is what runs them."""

from pathlib import Path

import pytest

jupytext = pytest.importorskip("jupytext")

TUTORIALS = Path(__file__).parents[1] / "tutorials"
NAMES = sorted({path.stem for path in TUTORIALS.glob("*") if path.suffix in (".py", ".ipynb")})


def cells(path):
    return [(cell.cell_type, cell.source) for cell in jupytext.read(path).cells]


def test_the_tutorials_are_found():
    assert NAMES


@pytest.mark.parametrize("name", NAMES)
def test_notebook_and_text_agree(name):
    notebook, text = (cells(TUTORIALS / f"{name}{suffix}") for suffix in (".ipynb", ".py"))
    assert notebook == text, f"Run: jupytext --sync tutorials/{name}.py"


@pytest.mark.parametrize("name", NAMES)
def test_notebook_has_no_outputs(name):
    notebook = jupytext.read(TUTORIALS / f"{name}.ipynb")
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear the outputs, and save."


def test_the_readme_has_the_example_that_the_manual_runs():
    readme, manual = (
        (TUTORIALS.parent / name).read_text(encoding="utf-8")
        for name in ("README.md", "docs/index.md")
    )
    assert readme.partition("```python\n")[2].partition("```")[0] in manual
