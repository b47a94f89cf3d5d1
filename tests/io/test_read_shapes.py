"""A table is read by its shape: labels on any side, long or wide, and families of columns."""

import json
import re
import shlex
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import troubles
from numpy.testing import assert_array_equal
from planted_sources import catalogue

import bcvomics as bcv
from bcvomics._kinds import Values, guess, why_transposed
from bcvomics.cli import main
from bcvomics.core.mutations import TYPES, is_catalogue, mutation_types
from bcvomics.core.notices import collected, remedies_in


def save(path, rows, sep=","):
    """Write rows of cells, with decimal commas between semicolons."""
    mark = "," if sep == ";" else "."
    cells = ([str(cell).replace(".", mark) if isinstance(cell, float) else str(cell) for cell in row] for row in rows)
    path.write_text("".join(sep.join(row) + "\n" for row in cells))
    return path


def read(path, **options):
    """The table and its warnings."""
    with collected() as warned:
        adata = bcv.read(path, **options)
    return adata, warned


def matrix(rng, shape=(36, 12)):
    whole = rng.random() < 0.5
    values = rng.poisson(rng.gamma(2, 20, shape)) if whole else rng.normal(7, 2, shape).round(2)
    return pd.DataFrame(values).rename(index="G{}".format, columns="S{}".format)


def random_labels(rng, names, stem):
    """Some labels by their headings, in any order, and the headings of those that make the names."""
    n = len(names)
    labels = {f"{stem} kind": rng.permutation(np.resize(["red", "blue"], n))} if rng.random() < 0.6 else {}
    if rng.random() < 0.3:
        naming = {f"{stem} set": [f"set{i // 3}" for i in range(n)], f"{stem} part": np.resize(["x", "y", "z"], n)}
        return naming, list(naming)
    labels[stem] = list(names)
    return {str(key): labels[key] for key in rng.permutation(list(labels))}, [stem]


@pytest.mark.parametrize("seed", range(150))
def test_a_wide_table_in_any_layout_gives_the_same_matrix(tmp_path, seed):
    rng = np.random.default_rng(seed)
    truth, is_turned = matrix(rng), bool(rng.random() < 0.5)
    table = truth.T if is_turned else truth
    (beside, down), (above, across) = random_labels(rng, table.index, "left"), random_labels(rng, table.columns, "top")
    rows = [list(row) for row in (*above.values(), *table.to_numpy().tolist())]
    # The first label column stays before the values, to name any further rows of labels.
    for at, (heading, cells) in enumerate(beside.items()):
        position = at if (at == 0 and len(above) > 1) or rng.random() < 0.6 else len(rows[0])
        header = across[0] if len(across) == 1 else next(iter(above))
        heads = [heading if key == header else key if at == 0 else "" for key in above]
        for row, cell in zip(rows, [*heads, *cells], strict=True):
            row.insert(position, cell)
    title = [["A title"], []] if rng.random() < 0.3 else []
    adata, warned = read(save(tmp_path / "a.txt", title + rows, rng.choice([*",;\t|"])), transpose=is_turned)
    assert_array_equal(adata.X, truth)
    assert all("could be IDs" in each.text for each in warned)
    frames = (adata.var, adata.obs) if is_turned else (adata.obs, adata.var)
    for frame, labels, naming in zip(frames, (beside, above), (down, across), strict=True):
        parts = zip(*(labels[key] for key in naming), strict=True)
        assert [sorted(name.split(":")) for name in frame.index] == list(map(sorted, parts))
        for key in labels.keys() - set(naming):
            assert list(frame[key]) == list(labels[key])


@pytest.mark.parametrize("seed", range(60))
def test_a_long_table_in_any_layout_names_the_pivot_that_gives_it(tmp_path, seed):
    rng = np.random.default_rng(seed)
    truth = matrix(rng).astype(float).mask(rng.random((36, 12)) < rng.choice([0, 0.2]))
    truth.index = truth.index if rng.random() < 0.5 else map(str, range(101, 137))
    truth.columns = truth.columns if rng.random() < 0.5 else map(str, range(1, 13))
    ages = pd.Series(rng.integers(20, 70, 36), truth.index)
    lines = truth.reset_index(names="person").melt("person", var_name="item").dropna()
    lines = lines.assign(age=ages[lines["person"]].to_numpy(), site="north").sample(frac=1, random_state=seed)
    lines = lines[rng.permutation(["person", "item", "value", *["age", "site"][: rng.integers(3)]])]
    path = save(tmp_path / "a.txt", [lines.columns, *lines.to_numpy(dtype=object)], rng.choice([*",;\t|"]))
    (remedy,) = read(path)[1][0].remedies
    adata, warned = read(path, **remedy)
    assert not warned
    assert_array_equal(adata[truth.index, truth.columns].X, truth)
    assert "age" not in lines or adata.obs["age"].to_dict() == ages.to_dict()


@pytest.mark.parametrize("seed", range(60))
def test_a_real_line_is_never_set_aside_in_silence(tmp_path, seed):
    rng = np.random.default_rng(seed)
    truth = matrix(rng).astype(float)
    trouble, at = rng.choice(["word", "mostly words", "zeros", "whole", "gaps", "name"]), rng.integers(2)
    if trouble == "name":
        truth = truth.rename(index={f"G{at}": str(rng.choice(["Age", "Label", "Batch", "TIME", "group"]))})
    else:
        fill = {"zeros": 0, "whole": rng.integers(1, 4, 12)}.get(trouble, np.nan)
        truth.iloc[at] = np.where(np.arange(12) < 3, 5.5, fill) if trouble == "mostly words" else fill
    table = truth.T if (is_turned := bool(rng.random() < 0.5)) else truth
    table.to_csv(path := tmp_path / "a.csv", na_rep="ND" if "word" in trouble else "", index_label="name")
    try:
        adata, warned = read(path, transpose=is_turned)
        is_whole, said = adata.shape == truth.shape, " ".join(each.text for each in warned)
    except ValueError as error:
        is_whole, said = False, str(error)
    if not is_whole:
        assert "word" in trouble
        # A column that is words throughout has no number to lose, and the notes name it.
        assert "'ND'" in said or f"'G{at}'" in (said or adata.uns["bcv_read"]["notes"] * is_turned)
        adata = read(path, transpose=is_turned, missing="ND")[0]
    assert_array_equal(adata.X, truth)


def test_rows_of_labels_can_be_chosen_by_hand(tmp_path):
    truth = matrix(np.random.default_rng(0))
    batch, wells = [1, 2] * 6, [f"W{j}" for j in range(12)]
    rows = [["gene", *truth.columns], ["Batch", *batch], ["Well", *wells], *truth.itertuples()]
    path = save(tmp_path / "a.csv", rows)
    adata, warned = read(path, annotations=["Batch", "Well"], header=1, transpose=True)
    assert (adata.obs.to_dict("list"), warned) == ({"Batch": batch, "Well": wells}, [])
    assert_array_equal(adata.X, truth.T)
    adata = read(path, annotations=["Batch", "Well"], row_names="Well", transpose=True)[0]
    assert (list(adata.obs_names), list(adata.obs["gene"])) == (wells, list(truth.columns))


def test_a_row_of_groups_loses_no_sample_even_as_the_header(tmp_path):
    truth, groups = matrix(np.random.default_rng(0)), ["case", "control"] * 6
    path = save(tmp_path / "a.csv", [["Sample", *range(12)], ["Label", *groups], *truth.itertuples()])
    adata = bcv.read(path, transpose=True)
    assert (list(adata.obs_names), list(adata.obs["Label"])) == (list(map(str, range(12))), groups)
    assert_array_equal(adata.X, truth.T)
    assert_array_equal(bcv.read(path, header=2).X, truth)


def test_several_columns_name_the_rows_by_hand(tmp_path):
    path = save(tmp_path / "a.csv", [["plate", "well", "a", "b"], [1, 1, 0.5, 2], [1, 2, 1.5, 3], [2, 1, 2.5, 4]])
    for names in ("plate,well", ["plate", "well"]):
        adata = bcv.read(path, row_names=names)
        assert (list(adata.obs_names), list(adata.var_names)) == (["1:1", "1:2", "2:1"], ["a", "b"])


@pytest.mark.parametrize("position", [("#chr", "start", "end"), ("chrom", "chromStart", "chromEnd")])
def test_bed(tmp_path, position):
    truth = matrix(np.random.default_rng(0))
    rows = ([f"chr{i // 9}", 100 * i, 100 * i + 1, *row] for i, row in enumerate(truth.itertuples()))
    adata = bcv.read(save(tmp_path / "a.bed", [[*position, "pid", *truth.columns], *rows], "\t"))
    assert_array_equal(adata.X, truth)
    assert list(adata.obs_names) == list(truth.index)


def test_positions_name_the_rows_that_have_no_other_names(tmp_path):
    rows = [["chr", "start", "end", "a", "b"], *(["chr1", 10 * i, 10 * i + 5, i / 2, 0.5] for i in range(4))]
    assert list(bcv.read(save(tmp_path / "a.bed", rows, "\t")).obs_names[:2]) == ["chr1:0:5", "chr1:10:15"]


def test_a_header_that_begins_with_a_hash_stays_the_header_above_a_row_of_one_word(tmp_path):
    truth = matrix(np.random.default_rng(0))
    path = save(tmp_path / "a.csv", [["#gene", *truth.columns], ["G", *["ND"] * 12], *truth.itertuples()])
    adata, (warning,) = read(path)
    assert (list(adata.var_names), "'G'" in warning.text) == (list(truth.columns), True)
    assert_array_equal(read(path, missing="ND")[0].X, np.vstack([np.full(12, np.nan), truth]))


def test_a_line_that_was_entered_twice_does_not_hide_a_long_table(tmp_path):
    lines = answers().reset_index(names="id").melt("id").assign(age=lambda each: 20 + each["id"] % 37)
    pd.concat([lines[:1], lines]).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match="Lines 2 and 3 both"):
        read(path, **read(path)[1][0].remedies[0])


SBS = [(name[2:5], name[0] + name[2] + name[6]) for name in TYPES]
CATALOGUES = {
    "substitutions": SBS,
    "context first": [each[::-1] for each in SBS],
    "with a strand": [(strand, *each) for strand in "TU" for each in SBS],
    "doublets": list(product(["AC", "CG", "CT", "TT"], ["GA", "GC", "AA"])),
    "indels": list(product(["DEL", "INS"], ["repeats", "MH"], ["2", "3", "5+"], ["0", "1", "2", "5+"])),
}


@pytest.mark.parametrize("layout", CATALOGUES)
@pytest.mark.parametrize("index", [True, False])
def test_types_of_mutation_in_several_columns_become_known_names(tmp_path, layout, index):
    parts = pd.DataFrame(CATALOGUES[layout]).add_prefix("part ")
    counts = pd.DataFrame(np.random.default_rng(0).poisson(9, (len(parts), 8))).add_prefix("T")
    parts.join(counts).to_csv(tmp_path / "a.csv", index=index)
    adata = bcv.read(tmp_path / "a.csv")
    assert_array_equal(adata.X, counts)
    assert is_catalogue(adata.obs_names)
    assert len(parts) != 96 or mutation_types(adata.obs_names) == TYPES


def test_people_who_were_measured_again_keep_their_names_and_are_not_long(tmp_path):
    answers = np.random.default_rng(0).integers(1, 6, (40, 6)).tolist()
    rows = ([f"m{i // 4}", f"day{i % 4}", *row] for i, row in enumerate(answers))
    adata = bcv.read(save(tmp_path / "a.csv", [["mouse", "day", *"abcdef"], *rows]))
    assert (adata.obs_names.nunique(), adata.shape) == (10, (40, 6))


@pytest.mark.parametrize("seed", range(30))
def test_a_few_columns_of_whole_numbers_are_not_long(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, rng.choice([2, 5, 20, 100]), (rng.choice([12, 30, 200]), rng.integers(3, 7)))
    pd.DataFrame(values).add_prefix("Q").to_csv(tmp_path / "a.csv", index=False)
    assert not any("long" in each.text for each in read(tmp_path / "a.csv")[1])


@pytest.mark.parametrize(
    "families",
    [
        lambda rng: (rng.integers(0, 2, (200, 8)), rng.integers(1, 8, (200, 8))),
        lambda rng: (rng.poisson(rng.gamma(1, 50, (200, 8))), rng.poisson(rng.gamma(1, 250, (200, 8)))),
    ],
    ids=["yes or no beside ratings", "shallow and deep samples"],
)
def test_families_of_one_kind_pass(tmp_path, families):
    one, other = map(pd.DataFrame, families(np.random.default_rng(0)))
    one.add_prefix("a").join(other.add_prefix("b")).to_csv(tmp_path / "a.csv")
    assert read(tmp_path / "a.csv")[1] == []


@pytest.fixture
def follow(capsys, tmp_path, monkeypatch):
    """Run a command, and again with the first `flag` that it prints. Gives the first status and the last answer."""
    monkeypatch.chdir(tmp_path)

    def run(command, flag=None):
        words = [*command.split(), "--n-jobs", "1", *["--n-resamples", "0"] * command.startswith("report")]
        status = None
        if flag:
            status, said = main(words), " ".join("".join(capsys.readouterr()).split())
            words += shlex.split(re.search(rf"{flag} ('[^']*'|\S*[^\s.;])", said)[0])
        assert main([*words, "--json"]) == 0
        return status, json.loads(capsys.readouterr().out)

    return run


def answers():
    return pd.DataFrame(troubles.ratings(3, 0)[0].astype(int)).rename(columns=lambda j: f"Q{j + 1}")


@pytest.mark.parametrize("command", ["report a.csv", "rank a.csv --aim themes"])
def test_the_shell_stops_at_long_answers_with_the_pivot(follow, command):
    lines = answers().reset_index(names="id").melt("id", var_name="item", value_name="resp")
    lines.assign(age=20 + lines["id"] % 37).to_csv("a.csv", index=False)
    status, found = follow(command, "--pivot")
    assert (status, found.get("answers", [found])[0]["rank"]) == (1, 3)


@pytest.mark.parametrize("with_age", [False, True])
def test_long_answers_in_words_get_their_pivot_and_then_their_order(follow, capsys, with_age):
    words = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
    lines = answers().reset_index(names="id").melt("id", var_name="item", value_name="resp")
    lines["resp"] = np.array(words)[lines["resp"] - lines["resp"].min()]
    (lines.assign(age=20 + lines["id"] % 37) if with_age else lines).to_csv("a.csv", index=False)
    assert main(["report", "a.csv"]) == 1
    assert capsys.readouterr().err.strip().endswith("pass --pivot id,item,resp to get a matrix.")
    status, found = follow("rank a.csv --aim themes --pivot id,item,resp", "--levels")
    assert (status, found["rank"]) == (1, 3)


@pytest.mark.parametrize(("name", "headings"), [("a.csv", ["document", "word", "n"]), ("a.txt", ["doc", "what", "x"])])
def test_the_shell_stops_at_long_words_with_the_pivot(follow, name, headings):
    pairs = pd.Series(troubles.documents(90, 0)).str.split().explode().reset_index()
    pairs.value_counts().sort_index().reset_index().set_axis(headings, axis=1).to_csv(name, index=False, sep="\t")
    status, found = follow(f"topics {name} -o fit.h5ad", "--pivot")
    assert (status, found["rank"]) == (1, 3)
    status, found = follow(f"apply fit.h5ad {name} --scores s.csv", "--pivot")
    assert (status, found["n_obs"]) == (1, 90)
    assert len(set(zip(pd.read_csv("s.csv")["topic"], np.arange(90) % 3, strict=True))) == 3


def test_the_report_names_the_families_and_keeps_the_answers(follow):
    items, rng = answers(), np.random.default_rng(0)
    times = pd.DataFrame(rng.lognormal(8, 0.5, items.shape).round(), columns=items.columns)
    items.add_suffix("A").join(times.add_suffix("E")).sort_index(axis=1).to_csv("a.csv", index=False)
    assert follow("report a.csv --kind ratings", "--columns")[1]["answers"][0]["rank"] == 3


def arrays(shape=(600, 24)):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    return pd.DataFrame(rng.normal(8, 1.2, (shape[0], 1)) + 0.2 * signal + rng.normal(0, 0.1, shape)).add_prefix("S")


@pytest.mark.parametrize("is_turned", [False, True])
def test_numbers_that_label_the_samples_are_named(tmp_path, is_turned):
    genes, rng = arrays().rename(index="G{}".format), np.random.default_rng(1)
    labels = pd.DataFrame([rng.integers(1, 4, 24), rng.integers(20, 80, 24)], ["Run", "Age"], genes.columns)
    table = pd.concat([labels, genes])
    (table.T if is_turned else table).to_csv(tmp_path / "a.csv")
    adata, warned = read(tmp_path / "a.csv")
    assert adata.X.size == table.size
    adata, warned = read(tmp_path / "a.csv", transpose=not is_turned, **remedies_in(warned[-1].text)[0])
    assert (adata.shape, list(adata.obs.columns), warned) == ((24, 600), ["Run", "Age"], [])


def test_a_row_of_groups_serves_the_surrogates(follow, tmp_path):
    table = arrays().rename(index="G{}".format)
    save(tmp_path / "a.csv", [["Sample", *table.columns], ["Label", *["case", "control"] * 12], *table.itertuples()])
    assert follow("rank a.csv --transpose --surrogates Label --design design.csv")[1]["rank"] == 3
    assert pd.read_csv("design.csv")["sample"].tolist() == list(table.columns)


def test_the_report_asks_before_it_takes_the_rows_below_groups_for_samples(follow, tmp_path, capsys):
    table = 2 ** arrays((200, 24)).rename(index="M{}".format)
    save(tmp_path / "a.csv", [["Sample", *table.columns], ["Label", *["case", "control"] * 12], *table.itertuples()])
    assert main(["report", "a.csv"]) == 1
    assert "--transpose" in capsys.readouterr().err
    assert follow("report a.csv --kind intensities --transpose")[1]["answers"][0]["rank"] == 3


def test_plain_log_intensities_need_no_kind(follow):
    arrays().to_csv("a.csv")
    found = follow("report a.csv")[1]
    assert (found["kind"], found["answers"][0]["rank"]) == ("intensities", 3)


def test_related_measurements_of_many_people_are_not_turned(tmp_path):
    rng = np.random.default_rng(0)
    sizes = np.arange(5, 13) + rng.normal(size=(800, 1)) + rng.normal(0, 0.3, (800, 8))
    pd.DataFrame(sizes).add_prefix("size ").to_csv(tmp_path / "a.csv")
    assert why_transposed(bcv.read(tmp_path / "a.csv")) is None


def test_a_catalogue_with_unknown_names_has_its_samples_in_rows_by_its_kind(follow):
    pd.DataFrame(catalogue(4, 0, 60)[0].T.astype(int)).add_prefix("T").rename(index="type {}".format).to_csv("a.csv")
    adata = bcv.read("a.csv")
    assert "mutations" in guess(adata, Values.of(adata.X)).kinds
    assert why_transposed(adata) is None
    assert follow("report a.csv --kind mutations")[1]["answers"][0]["rank"] == 4
    assert "60 samples" in Path("a.html").read_text(encoding="utf-8")
