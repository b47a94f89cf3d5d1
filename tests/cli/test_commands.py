import json
import subprocess
import sys
from dataclasses import fields

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from reference import planted_counts
from scipy import sparse

import bcvomics as bcv
from bcvomics.cli import _loading, main

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 3)) @ RNG.normal(size=(3, 40)) + RNG.normal(size=(90, 40))
THEMES = (
    "wing lift drag nozzle thrust rotor",
    "blood tumour kidney liver enzyme artery",
    "book index shelf loan clerk atlas",
)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(X).rename(index="cell{}".format, columns="gene{}".format).to_csv("table.csv")


@pytest.fixture
def run(capsys):
    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def link(path, target):
    try:
        path.symlink_to(target)
    except OSError:
        pytest.skip("this system does not allow symbolic links")


def answer(run, line):
    status, out, err = run(f"{line} --json")
    assert status == 0, err
    return json.loads(out)


def test_help_imports_no_numerical_library():
    code = "import sys, bcvomics.cli as c\ntry: c.main(['rank', '--help'])\nfinally: print(sorted(sys.modules))"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--transpose" in out
    assert not [name for name in ("scanpy", "numpy", "anndata") if repr(name) in out]


def test_the_demo_prints_a_summary_and_saves_a_plot(run, tmp_path):
    status, out, _ = run("demo")
    assert status == 0
    assert "700 cells x 765 variables" in out
    assert "Rank 13 " in out
    assert "13 components" in (tmp_path / "bcvomics-demo.html").read_text(encoding="utf-8")
    assert (tmp_path / "bcvomics-demo.png").read_bytes().startswith(b"\x89PNG")


def test_json_is_alone_on_stdout_and_has_every_field(run):
    status, out, err = run("rank table.csv --json --progress --plot curve.svg")
    found = json.loads(out)
    assert set(found) == {field.name for field in fields(bcv.Result)} | {"shape"}
    assert (status, found["rank"], found["shape"]) == (0, 3, [90, 40])
    assert "rows are the 90 observations" in err


@pytest.mark.parametrize(
    ("flags", "matrix", "options"),
    [
        ("--model svd --folds 3x2 --residual II", X, {"model": "svd", "folds": (3, 2), "residual": "II"}),
        ("--ranks 0-4,9 --seed 5 --n-repeats 3", X, {"ranks": [0, 1, 2, 3, 4, 9], "random_state": 5, "n_repeats": 3}),
        ("--transpose --whiten --rotate --max-rank 8", X.T, {"whiten": True, "rotate": True, "max_rank": 8}),
        ("--holdouts pairs.json --n-jobs 1", X, {"holdouts": [(range(30), range(9))]}),
    ],
)
def test_flags_give_the_python_answer(run, tmp_path, flags, matrix, options):
    (tmp_path / "pairs.json").write_text(json.dumps([[list(range(30)), list(range(9))]]))
    expected = bcv.cross_validate(matrix, **options)
    np.testing.assert_allclose(answer(run, f"rank table.csv {flags}")["holdout_error"], expected.holdout_error)


def test_every_option_of_tl_rank_has_a_flag(run):
    shown = run("rank --help")[1]
    names = set(bcv.tl.rank.__annotations__) - {"adata", "copy", "return"}
    assert not [name for name in names if f"--{name.replace('_', '-')}" not in shown]


def test_the_files_hold_the_result(run, tmp_path):
    found = answer(run, "rank table.csv --curve curve.csv --output out.h5ad --plot plot.pdf --key-added mine")
    np.testing.assert_allclose(pd.read_csv("curve.csv", index_col="rank")["error"], found["error"])
    saved = ad.read_h5ad("out.h5ad")
    np.testing.assert_allclose(saved.X, X)
    assert bcv.tl.result(saved, "mine").rank == 3
    assert (tmp_path / "plot.pdf").read_bytes().startswith(b"%PDF")
    assert len(list(tmp_path.iterdir())) == 4


def test_a_large_h5ad_is_opened_backed_and_replaced_only_when_asked(run, tmp_path, monkeypatch):
    monkeypatch.setattr(_loading, "BACKED_BYTES", 1000)
    monkeypatch.setattr(ad.AnnData, "to_memory", None)
    opened, read = [], _loading.read
    monkeypatch.setattr(_loading, "read", lambda *args, **options: opened.append(options) or read(*args, **options))
    ad.AnnData(sparse.csr_matrix(X), uns={"mine": 7}).write_h5ad("big.h5ad")
    link(tmp_path / "link.h5ad", "big.h5ad")
    before = (tmp_path / "big.h5ad").read_bytes()
    for name in ("big.h5ad", "link.h5ad"):
        status, _, err = run(f"rank big.h5ad --output {name}")
        assert (status, "--overwrite" in err) == (1, True)
    assert (tmp_path / "big.h5ad").read_bytes() == before

    assert run("rank big.h5ad --output big.h5ad --overwrite")[0] == 0
    saved = ad.read_h5ad("big.h5ad")
    np.testing.assert_array_equal(saved.X.toarray(), X)
    assert (opened, saved.uns["mine"], saved.uns["bcv"]["rank"]) == ([{"backed": True}], 7, 3)


def test_recipes_take_their_flags(run):
    counts = planted_counts((120, 60), 3)
    np.save("counts.npy", counts)
    adata = ad.AnnData(counts)
    bcv.pp.recipe_counts(adata, n_top_genes=30, target_sum=100)
    bcv.tl.rank(adata)
    found = answer(run, "rank counts.npy --recipe counts --n-top-genes 30 --target-sum 100")
    np.testing.assert_allclose(found["error"], adata.uns["bcv"]["error"])

    choices = np.random.default_rng(0).choice([1, 2, 3, 9], (60, 6))
    np.save("answers.npy", choices)
    answer(run, "rank answers.npy --recipe responses --key 1,2,3,1,2,3 --missing-codes 9 -o scored.h5ad")
    np.testing.assert_array_equal(
        ad.read_h5ad("scored.h5ad").X, np.where(choices == 9, np.nan, choices == [1, 2, 3] * 2)
    )


def test_topics_finds_the_themes(run, tmp_path):
    rng = np.random.default_rng(0)
    documents = (" ".join([*rng.choice(THEMES[number % 3].split(), 30), "filler"]) for number in range(150))
    (tmp_path / "lines.txt").write_text("\n".join(documents), encoding="utf-16")
    (tmp_path / "stop.txt").write_text("Filler\n")
    found = answer(run, "topics lines.txt --stop-words stop.txt --folds 3x3 --max-rank 6 --n-terms 6 -o out.h5ad")
    assert found["rank"] == 3
    assert sorted(map(sorted, found["topics"])) == sorted(sorted(theme.split()) for theme in THEMES)
    assert ad.read_h5ad("out.h5ad").obsm["X_bcv"].shape == (150, 3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("rank absent.csv", "absent.csv"),
        ("rank table.csv --folds two", "2x2"),
        ("rank table.csv --ranks 5-2", "0-10"),
        ("rank table.csv --max-rank 500", "--max-rank"),
        ("rank table.csv --model nmf", "minimum"),
        ("rank table.csv --model nmf --rotate", "--rotate cannot apply to --model nmf"),
        ("rank table.csv --layer counts", "no layer 'counts'"),
        ("rank table.csv --floor 1", "--recipe microarray"),
        ("rank table.csv --recipe counts", "raw counts"),
        ("rank table.csv --holdouts table.csv", "JSON"),
        ("rank table.csv --plot plot.doc", ".png"),
        ("rank table.csv --plot absent/plot.png", "missing"),
        ("rank table.csv --curve table.csv", "--overwrite"),
        ("topics table.csv", "--column"),
        ("topics table.csv --stop-words klingon", "no file"),
    ],
)
def test_a_mistake_gives_one_line(run, tmp_path, line, cause):
    status, out, err = run(line)
    assert status != 0
    assert (out, err.count("\n"), err.startswith("bcvomics: error: ")) == ("", 1, True)
    assert cause in err
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]


def test_ctrl_c_while_saving_keeps_the_old_file(run, tmp_path, monkeypatch):
    def interrupted(*slot, **options):
        raise KeyboardInterrupt

    (tmp_path / "out.h5ad").write_text("old")
    monkeypatch.setattr(ad.io, "write_elem", interrupted)
    assert run("rank table.csv -o out.h5ad")[0] == 130
    assert {path.name: path.read_text()[:3] for path in tmp_path.glob("*.h5ad")} == {"out.h5ad": "old"}


@pytest.mark.parametrize(
    ("line", "shape"),
    [
        ("formats/GSE51280_series_matrix.txt.gz", [24, 123]),
        ("formats/all_aml_train.gct --recipe microarray --floor 20 --n-top-genes 500", [38, 500]),
        ("crops/yan.winterwheat.txt --pivot gen,env,yield --recipe interaction --model svd", [18, 9]),
        ("kidney/kidney1500_expr.csv.gz --transpose", [133, 1500]),
    ],
)
def test_real_files_go_through_to_an_h5ad(run, data_dir, tmp_path, line, shape):
    link(tmp_path / "data", data_dir.resolve())
    assert answer(run, f"rank data/{line} -o out.h5ad")["shape"] == shape
    assert bcv.tl.result(ad.read_h5ad("out.h5ad")).params["shape"] == shape


def test_letter_answers_with_blanks_are_scored_and_saved(run):
    letters = np.random.default_rng(0).choice(["A", "B", "C", ""], (60, 6), p=[0.4, 0.3, 0.25, 0.05])
    pd.DataFrame(letters).rename(index="p{}".format, columns="q{}".format).to_csv("letters.csv", sep=";")
    answer(run, "rank letters.csv --recipe responses --key A,B,C,A,B,C -o scored.h5ad")
    scored = ad.read_h5ad("scored.h5ad")
    np.testing.assert_array_equal(scored.X, np.where(letters == "", np.nan, letters == list("ABCABC")))
    assert (scored.obs_names[0], scored.var_names[0]) == ("p0", "q0")

    adata = ad.AnnData(np.where(letters == "", np.nan, letters.astype(object)))
    bcv.pp.recipe_responses(adata, key=list("ABCABC"))
    adata.write_h5ad("python.h5ad")
    np.testing.assert_array_equal(ad.read_h5ad("python.h5ad").layers["responses"], letters)


def test_json_metadata_of_any_kind_is_saved(run, tmp_path):
    records = [{"text": THEMES[n % 3], "tags": ["a", n], "ok": [True, None][n % 2], "n": n} for n in range(30)]
    (tmp_path / "records.json").write_text(json.dumps(records))
    answer(run, "topics records.json --max-rank 4 -o out.h5ad")
    obs = ad.read_h5ad("out.h5ad").obs[["tags", "ok", "n"]]
    assert obs.iloc[:2].to_numpy().tolist() == [['["a", 0]', "true", 0], ['["a", 1]', "", 1]]


@pytest.fixture
def study(tmp_path):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(X + np.tile(rng.normal(0, 3, (3, 40)), (30, 1))).rename(columns="gene{}".format)
    frame.assign(batch=["a", "b", "=c"] * 30, keep=np.arange(90) < 60).rename(index="cell{}".format).to_csv("study.csv")


@pytest.mark.usefixtures("study")
def test_covariates_masks_and_components(run):
    assert answer(run, "rank study.csv")["rank"] == 5
    found = answer(run, "rank study.csv --aim detect --covariates batch --mask-obs keep --obs batch -o out.h5ad")
    assert (found["rank"], found["shape"], found["params"]["covariates"]) == (3, [60, 40], ["batch"])
    assert ad.read_h5ad("out.h5ad").obsm["X_bcv"].shape == (90, 3)
    assert [each["r2_batch"] for each in found["components"]] == [0, 0, 0]
    assert [set(each) for each in found["notices"]] == [{"kind", "concerns", "remedies", "urgent"}] * len(
        found["notes"]
    )
    status, out, _ = run("rank study.csv --components table.csv --obs batch --components-plot table.png")
    assert (status, "recurrence" in out) == (0, True)
    assert pd.read_csv("table.csv")["r2_batch"].max() > 0.8


@pytest.mark.usefixtures("study")
def test_a_rank_for_each_group(run):
    found = answer(run, "rank study.csv --by batch --plot groups.png --curve curves.csv -o out.h5ad")
    assert {each["group"]: each["rank"] for each in found["groups"]} == {"=c": 3, "a": 3, "b": 3}
    assert set(pd.read_csv("curves.csv")["group"]) == {"'=c", "a", "b"}
    assert list(ad.read_h5ad("out.h5ad").uns["bcv_by"]["table"]["rank"]) == [3, 3, 3]
    assert "Leave out --by" in run("rank study.csv --by batch --components")[2]
    assert "--annotations gene0" in run("rank study.csv --covariates gene0")[2]


def test_topics_lists_the_terms_of_scales_too(run):
    answers = np.repeat(RNG.normal(size=(300, 3)), 5, axis=1) + RNG.normal(size=(300, 15))
    ad.AnnData(answers).write_h5ad("answers.h5ad")
    status, out, _ = run("topics answers.h5ad --model pca --aim themes --n-terms 5 --json")
    assert status == 0
    assert sorted(sorted(int(name) // 5 for name in terms) for terms in json.loads(out)["topics"]) == [
        [scale] * 5 for scale in range(3)
    ]
