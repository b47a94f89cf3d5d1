import csv

import pandas as pd
import pytest

from bcvomics.io.output import atomic_path, write_csv


def test_a_failure_leaves_the_old_file(tmp_path):
    (path := tmp_path / "a.h5ad").write_text("old")

    def fail():
        with atomic_path(path) as draft:
            assert (draft.parent, draft.suffix) == (path.parent, path.suffix)
            draft.write_text("new")
            raise KeyError

    with pytest.raises(KeyError):
        fail()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_folder_or_a_missing_one_is_refused(tmp_path):
    with pytest.raises(ValueError, match="is a folder"):
        write_csv(pd.DataFrame(), tmp_path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        write_csv(pd.DataFrame(), tmp_path / "missing/a.csv")


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame(
        {"=a": [-1.5, 2], "b": ["+x", "y\r=1"], "c": pd.Categorical(["@z", "w"]), "d": [-3, "-3"]},
        index=pd.Index(["-g", "h"], name="@n"),
    )
    write_csv(frame, path := tmp_path / "a.csv")
    with path.open(newline="") as file:
        assert list(csv.reader(file)) == [
            ["'@n", "'=a", "b", "c", "d"],
            ["'-g", "-1.5", "'+x", "'@z", "-3"],
            ["h", "2.0", "y\r'=1", "w", "'-3"],
        ]
    assert frame.loc["-g", "b"] == "+x"


@pytest.mark.parametrize("sep", [",", ";", "\t"])
def test_no_separator_lays_a_formula_bare(tmp_path, sep):
    cells = ["a;=5+5;", "a\t@b\t", 'a;"=1";', "a; +b", "a\n=1;", "a,=1", " =1"]
    write_csv(pd.DataFrame({"x": 1, "a;=b": cells}), path := tmp_path / "a.csv")
    with path.open(newline="") as file:
        fields = [field for row in csv.reader(file, delimiter=sep) for field in row]
    assert not [field for field in fields if field.lstrip(' "').startswith(("=", "+", "@"))]


def test_the_default_index_is_left_out(tmp_path):
    write_csv(pd.DataFrame({"rank": [0, 1]}), path := tmp_path / "a.csv")
    assert path.read_text().split() == ["rank", "0", "1"]
