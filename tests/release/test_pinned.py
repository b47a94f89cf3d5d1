"""The answers and formats are those that pin.py recorded."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

today = runpy.run_path(str(Path(__file__).with_name("pin.py")))
ANSWERS, FORMATS, CASES = (
    json.loads((today["PINNED"] / f"{part}.json").read_text()) for part in ("answers", "formats", "cases")
)

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")


@pytest.mark.parametrize("run", today["RUNS"])
def test_the_answer_is_the_same(run):
    now, pinned = today["answer"](run), ANSWERS[run]
    numbers = ("error", "se", "train_error", "loadings", "scores")
    assert {name: now[name] for name in pinned if name not in numbers} == {
        name: pinned[name] for name in pinned if name not in numbers
    }
    # Seven digits are stored. An iterative fit may also stop a step sooner or later on another processor.
    options = today["RUNS"][run][1]
    tolerance = 1e-3 if options.get("model") == "nmf" or options.get("aim") in ("themes", "sources") else 1e-5
    for name in numbers:
        # A curve spans orders of magnitude, and each rank's error sets the scale there.
        scale = np.abs(pinned[name]).max() if name in ("loadings", "scores") else np.abs(pinned["error"])
        assert np.shape(now[name]) == np.shape(pinned[name]), name
        np.testing.assert_array_less(np.abs(np.subtract(now[name], pinned[name])), tolerance * scale + 1e-9, name)


def as_far_as(pinned, now):
    """`now` without the keys that were added since, which break no program."""
    if isinstance(pinned, dict) and isinstance(now, dict):
        return {key: as_far_as(pinned[key], now[key]) for key in pinned if key in now}
    return now


def test_every_format_is_the_same():
    assert as_far_as(FORMATS, today["formats"]()) == FORMATS


@pytest.mark.parametrize("name", CASES)
def test_a_case_file_gives_the_same_matrix(cases_dir, name):
    assert today["case"](cases_dir / name) == CASES[name]
