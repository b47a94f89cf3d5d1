import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


def _folder(variable, what):
    value = os.environ.get(variable)
    if not value or not Path(value).is_dir():
        pytest.skip(f"set {variable} to the folder with {what}")
    return Path(value)


@pytest.fixture(scope="session")
def data_dir():
    return _folder("BCVOMICS_DATA", "the real data sets")


@pytest.fixture(scope="session")
def reference_dir():
    return _folder("BCVOMICS_REFERENCE", "the values from R's bcv") / "r_bcv"
