import json
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

matplotlib.use("Agg")

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


def reference_cases(name="cases.json"):
    path = REFERENCE / name
    return json.loads(path.read_text()) if path.exists() else []


@pytest.fixture
def reference():
    """Read a reference data set, which is kept outside the repository."""

    def read(name):
        path = REFERENCE / "data" / name
        if not path.exists():
            pytest.skip(f"the reference data set {name} is not beside this checkout")
        return pd.read_csv(path)

    return read


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")
