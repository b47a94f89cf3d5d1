"""Troubles that people report with their own data. Each is named, and the advice, as typed, gives the right answer."""

import json
import shlex
import warnings

import anndata as ad
import docx
import h5py
import numpy as np
import pandas as pd
import pytest
import troubles
from planted_sources import catalogue
from scipy import sparse

import bcvomics as bcv
from bcvomics.cli import main

five_files = pytest.mark.parametrize("seed", range(5))
# For a run of which only the warning about the data is read, and not the count.
BRIEFLY = "--n-repeats 1"


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main([*shlex.split(line), "--json", "--n-jobs", "1"])
        out, err = capsys.readouterr()
        found = {"notices": [], "notes": []} | (json.loads(out) if status == 0 else {})
        warned = {each["kind"]: (each, note) for each, note in zip(found["notices"], found["notes"], strict=True)}
        warned = {kind: {**each, "note": note} for kind, (each, note) in warned.items() if each["urgent"]}
        return found | {"status": status, "printed": " ".join(err.split()), "warned": warned}

    return run


def save(table, name="data.csv"):
    pd.DataFrame(table).rename(columns=lambda each: f"Q{each}" if isinstance(each, int) else each).to_csv(
        name, index=False
    )


@five_files
@pytest.mark.parametrize("n_scales", [1, 4])
def test_straightliners_are_named_and_left_out(shell, n_scales, seed):
    X, reversed_items = troubles.ratings(n_scales, seed, per_scale=10 if n_scales == 1 else 6)
    save(X)
    assert not shell("rank data.csv --aim themes")["warned"]
    X[:48] = np.random.default_rng(seed).integers(1, 6, (48, 1))
    save(np.where(reversed_items, 6 - X, X) if seed % 2 else X)
    found = shell(f"rank data.csv --aim themes {BRIEFLY}")
    assert {str(row) for row in range(1, 49)} <= set(found["warned"]["straightliners"]["concerns"])
    assert "pass --drop-straightliners." in found["printed"]
    mended = shell("rank data.csv --aim themes --drop-straightliners --scores scores.csv")
    assert (mended["rank"], mended["warned"]) == (n_scales, {})
    assert pd.read_csv("scores.csv")["scale_0"][:48].isna().all()


@five_files
def test_people_who_answer_no_throughout_are_named(seed):
    X = (abs(troubles.ratings(3, seed, 1500)[0] - np.tile([0, 0, 0, 0, 6, 6], 3)) > 3).astype(float)
    X[np.random.default_rng(seed).random(1500) < 0.55] = 0
    adata = ad.AnnData(sparse.csr_matrix(X))
    with pytest.warns(bcv.BCVWarning, match="one answer throughout") as caught:
        bcv.tl.rank(adata, aim="themes", n_repeats=1)
    assert "were kept" not in repr(bcv.tl.result(adata))
    bcv.tl.rank(adata, aim="themes", **caught[0].message.notice.remedies[0])
    assert adata.uns["bcv"]["rank"] == 3


@five_files
@pytest.mark.parametrize("n_scales", [0, 2])
def test_a_diary_is_held_out_by_person(shell, n_scales, seed):
    table = troubles.diary(seed, n_scales)
    # The person is in the row names, or else in a later column.
    table.to_csv("diary.csv") if seed % 2 else save(
        table.assign(participant="p" + table.index.astype(str)), "diary.csv"
    )
    found = shell(f"rank diary.csv --aim themes {BRIEFLY}")
    assert "40 different values of 'participant', with 14 rows each" in found["printed"]
    assert "pass --groups participant." in found["printed"]
    mended = shell("rank diary.csv --aim themes --groups participant --components -o out.h5ad")
    assert (mended["rank"], mended["params"]["n_groups"]) == (n_scales, 40)
    assert "repeated_people" not in mended["warned"]


@five_files
def test_one_rating_among_binary_items_is_an_item(shell, seed):
    rng = np.random.default_rng(seed)
    latent = 0.75 * rng.normal(size=(800, 1)) + 0.66 * rng.normal(size=(800, 21))
    save(np.column_stack((latent[:, :20] > np.linspace(-1.5, 1.5, 20), np.clip(np.rint(3 + latent[:, 20]), 1, 5))))
    found = shell("rank data.csv --aim themes")
    assert (found["rank"], found["warned"]) == (1, {})


FORMS = {
    "whole": lambda r: r,
    "lower": lambda r: r.where(np.tri(len(r), dtype=bool)),
    "upper, without its diagonal": lambda r: r.mask(np.tri(len(r), dtype=bool)),
    "zeros above": lambda r: r * np.tri(len(r)),
    "covariances": lambda r: r * np.outer(*[np.linspace(1, 9, len(r))] * 2),
    "with a gap": lambda r: r.mask(np.eye(len(r), k=3, dtype=bool) & (np.arange(len(r)) == 5)),
    "below means and deviations": lambda r: pd.concat(
        [pd.DataFrame([[3.2], [1.1]] * np.ones(len(r)), ["M", "SD"], r.columns), r]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_correlation_matrix_is_refused(shell, form):
    FORMS[form](pd.DataFrame(troubles.ratings(3, 0)[0]).add_prefix("Q").corr()).round(2).to_csv("r.csv")
    found = shell("rank r.csv --aim themes")
    assert found["status"] == 1
    assert "Hold-outs need those rows" in found["printed"]
    assert "correlation_matrix" in shell(f"rank r.csv {BRIEFLY}")["warned"]


@five_files
def test_a_square_table_of_data_is_no_correlation_matrix(seed):
    X = np.random.default_rng(seed).random((20, 20))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BCVWarning)
        assert "correlation_matrix" not in [each.kind for each in bcv.cross_validate(X).notices]


@five_files
def test_a_second_language_is_named(shell, seed):
    save({"text": troubles.documents(240, seed) + troubles.documents(60 + 30 * seed, seed, troubles.GERMAN)})
    found = shell(f"topics data.csv {BRIEFLY}")
    assert found["warned"]["several_languages"]["concerns"] == ["en", "de"]
    assert "--language en or --language de" in found["printed"]
    for code, size in (("en", 240), ("de", 60 + 30 * seed)):
        mended = shell(f"topics data.csv --language {code}")
        assert (mended["rank"], mended["shape"][0], mended["warned"]) == (3, size, {})


FOOTERS = [
    "Copyright Northwind Media. All rights reserved, and no part may be copied without written consent.",
    "This message is confidential and intended solely for its addressee; delete it if received in error.",
]


@five_files
def test_footers_are_quoted_and_removed_also_from_new_documents(shell, seed):
    rng = np.random.default_rng(seed)

    def with_footers(texts):
        extras = rng.choice(["", *FOOTERS], len(texts))
        return [f"{extra} {text}" if seed % 2 else f"{text} {extra}" for text, extra in zip(texts, extras, strict=True)]

    save({"text": with_footers(troubles.documents(300, seed))})
    found = shell(f"topics data.csv {BRIEFLY}")
    assert "copyright northwind media" in found["warned"]["repeated_passages"]["note"]
    assert "pass --drop-passages." in found["printed"]
    mended = shell("topics data.csv --drop-passages -o fit.h5ad")
    assert (mended["rank"], mended["warned"]) == (3, {})
    assert "confidential" not in ad.read_h5ad("fit.h5ad").var_names
    save({"text": with_footers(troubles.documents(12, 99))}, "new.csv")
    shell("apply fit.h5ad new.csv --shares shares.csv")
    topics = pd.read_csv("shares.csv")["topic"].tolist()
    assert topics == topics[:3] * 4
    assert len(set(topics)) == 3


def test_a_passage_is_removed_from_one_new_document_where_its_words_are_terms():
    texts = [f"{text} {FOOTERS[0] * (at % 2)} copyright" for at, text in enumerate(troubles.documents(60, 0))]
    reference = bcv.text.vectorize([f"copyright {text}" for text in texts], drop_passages=True)
    new = bcv.text.vectorize([f"oven {FOOTERS[0]}"], like=reference)
    assert list(new.var_names[new.X.indices]) == ["oven"]


@five_files
@pytest.mark.parametrize("aim", ["themes", "predict"])
def test_a_corpus_gets_no_advice_about_columns(shell, aim, seed):
    save({"text": [f"{text} {'time year ' * 4}" for text in troubles.documents(24, seed, length=90)]})
    found = shell(f"topics data.csv --aim {aim}")
    assert "--annotations" not in found["printed"]
    assert aim == "predict" or (found["rank"], found["warned"]) == (3, {})


@five_files
def test_short_documents_are_told_so(shell, seed):
    save({"text": troubles.documents(300, seed, length=3 + seed % 2)})
    assert "too short" in shell("topics data.csv")["warned"]["short_documents"]["note"]


@five_files
def test_a_folder_of_pdf_and_word_files_is_read(shell, tmp_path, seed):
    (folder := tmp_path / "papers").mkdir()
    for at, text in enumerate(troubles.documents(24, seed, length=80)):
        if at % 2:
            (folder / f"{at:02}.pdf").write_bytes(troubles.pdf([text, "a hyphen-", "ated word"]))
        else:
            document = docx.Document()
            document.add_paragraph(text)
            document.add_table(1, 2).cell(0, 1).text = "tabulated"
            document.save(folder / f"{at:02}.docx")
    (folder / "scan.pdf").write_bytes(troubles.pdf([]))
    (folder / "cut.pdf").write_bytes(troubles.pdf(["words"])[:300])
    (folder / "cut.docx").write_bytes(b"PK")
    found = shell("topics papers -o fit.h5ad")
    assert (found["rank"], found["shape"][0]) == (3, 24)
    skipped = [each["concerns"] for each in found["notices"] if each["kind"] == "skipped_files" and each["urgent"]]
    assert skipped == [["cut.docx", "cut.pdf"], ["scan.pdf"]]
    assert {"hyphenated", "tabulated"} <= set(ad.read_h5ad("fit.h5ad").var_names)
    assert "pass the folder" in shell("topics papers/01.pdf")["printed"]


@five_files
def test_linked_snps_point_to_detection(seed):
    X = troubles.linked_snps(seed)
    with pytest.warns(bcv.BCVWarning) as caught:
        assert bcv.cross_validate(X).rank > 10
    (notice,) = (each.message.notice for each in caught if each.message.notice.kind == "linked_columns")
    with pytest.warns(bcv.BCVWarning, match="not independent"):
        assert bcv.cross_validate(X, **notice.remedies[0]).rank == 2


@five_files
def test_taxa_at_every_level_are_named(shell, seed):
    troubles.taxa(seed).to_csv("taxa.tsv", sep="\t")
    found = shell("rank taxa.tsv --transpose")
    assert len(found["warned"]["nested_columns"]["concerns"]) == 1 + 3 + 12 + 34
    assert "--whiten" not in found["printed"]
    assert "--columns '*|s__*'" in found["printed"]
    assert "--recipe clr" in found["printed"]
    mended = shell("rank taxa.tsv --transpose --columns '*|s__*' --recipe clr --components -o fit.h5ad")
    assert (mended["rank"], mended["shape"], mended["warned"]) == (3, [60, 100], {})
    shell("apply fit.h5ad taxa.tsv --transpose -o again.h5ad")
    np.testing.assert_allclose(*(ad.read_h5ad(name).obsm["X_bcv"] for name in ("again.h5ad", "fit.h5ad")), atol=1e-8)


def test_log_ratios_follow_their_formula():
    adata = ad.AnnData(np.array([[0.0, 1, 3], [2, 2, 4]]))
    bcv.pp.recipe_clr(adata)
    logs = np.log(np.array([[0, 0.25, 0.75], [0.25, 0.25, 0.5]]) + 0.125)
    np.testing.assert_allclose(adata.X, logs - logs.mean(axis=1, keepdims=True))
    assert "adding 0.125" in adata.uns["bcv_recipe"]["summary"]


@pytest.mark.parametrize("form", ["dense", "sparse", "hdf5"])
@pytest.mark.parametrize("transpose", [False, True])
def test_biom_is_read_with_samples_in_rows(tmp_path, form, transpose):
    counts, path = np.random.default_rng(0).poisson(0.8, (7, 4)), tmp_path / "table.biom"
    taxa, samples, lineage = [f"ASV{at}" for at in range(7)], list("abcé"), ["k__Bacteria", "p__P"]
    if form == "hdf5":
        with h5py.File(path, "w") as file:
            for name in ("data", "indices", "indptr"):
                file[f"sample/matrix/{name}"] = getattr(sparse.csr_matrix(counts.T), name)
            file["sample/ids"], file["observation/ids"], file["observation/metadata/taxonomy"] = (
                samples,
                taxa,
                [lineage] * 7,
            )
    else:
        data = counts if form == "dense" else np.column_stack((*np.nonzero(counts), counts[counts > 0]))
        rows = [{"id": name, "metadata": {"taxonomy": lineage}} for name in taxa]
        columns = [{"id": name, "metadata": None} for name in samples]
        path.write_text(json.dumps({"data": data.tolist(), "rows": rows, "columns": columns, "matrix_type": form}))
    adata = bcv.read(path, transpose=transpose)
    pd.testing.assert_frame_equal(
        adata.to_df(),
        pd.DataFrame(counts.T, samples, taxa),
        check_dtype=False,
        check_index_type=False,
        check_column_type=False,
    )
    assert set(adata.var["taxonomy"]) == {"k__Bacteria; p__P"}


@five_files
def test_hypermutators_lead_to_the_sources(shell, seed):
    pd.DataFrame(catalogue(5, seed, 100)[0].T).add_prefix("T").rename(index="m{}".format).to_csv("m.tsv", sep="\t")
    command = "rank m.tsv --transpose --model nmf --loss kl"
    found = shell(command)
    assert "not_settled" in found["warned"]
    assert "--aim sources" in found["printed"]
    assert shell(f"{command} --aim sources")["rank"] == 5


def test_noise_that_a_batch_correction_spread_is_not_counted():
    with pytest.warns(bcv.BCVWarning, match="not independent"):
        results = [bcv.cross_validate(troubles.anchored(seed), aim="detect", random_state=seed) for seed in range(5)]
    assert min(each.rank_1se for each in results) > 12
    # The top of a wide bulk now and then stands apart by chance.
    assert sum(each.rank == 4 for each in results) >= 4
    assert max(each.rank for each in results) <= 6


CASES = [
    ("rank straightliners.csv --aim themes", "straightliners", "--drop-straightliners", 4),
    ("rank straightliners_one_scale.csv --aim themes", "straightliners", "--drop-straightliners", 1),
    ("rank all_zero_respondents.csv --aim themes", "straightliners", "--drop-straightliners", 3),
    ("rank diary_no_scales.csv --aim themes --annotations time", "repeated_people", "--groups participant", 0),
    ("topics two_languages.csv", "several_languages", "--language es", 3),
    ("topics footers.csv", "repeated_passages", "--drop-passages", 3),
    ("topics queries.csv", "short_documents", "", 0),
    ("rank ld.raw --annotations SEX", "linked_columns", "--aim detect", 2),
    ("rank metaphlan.tsv --transpose", "nested_columns", "--columns '*|s__*' --recipe clr", 3),
    *(
        (f"rank hypermutators.tsv --transpose --model nmf --loss kl --seed {seed}", "not_settled", "--aim sources", 5)
        for seed in range(4)
    ),
    *((f"rank integrated.npz --transpose --aim detect --seed {seed}", "dependent_noise", "", 4) for seed in range(4)),
    ("topics tiny_corpus.csv", None, "", 3),
    ("topics pdf_docx", None, "", 3),
    ("rank binary_plus_one_rating.csv --aim themes", None, "", 1),
]


@pytest.mark.parametrize(("command", "kind", "remedy", "rank"), CASES)
def test_the_reported_files(shell, cases_dir, monkeypatch, command, kind, remedy, rank):
    monkeypatch.chdir(cases_dir)
    found = shell(command)
    assert kind in found["warned"] if kind else not found["warned"]
    assert (shell(f"{command} {remedy}") if remedy else found)["rank"] == rank


def towns(*names):
    table = pd.DataFrame(troubles.ratings(3, 0)[0]).add_prefix("Q")
    return table.assign(
        **{name: [f"town {row % (20 - at)}" for row in range(len(table))] for at, name in enumerate(names)}
    )


def test_a_column_with_a_slash_goes_by_the_name_in_its_file(shell):
    save(towns("city/town"))
    for flag in ("--groups", "--covariates", "--obs", "--by"):
        own, stored = (shell(f"rank data.csv --max-rank 4 {flag} {name}") for name in ("city/town", "city_town"))
        assert (own["status"], own.get("error")) == (0, stored.get("error")), own["printed"]
    shell("rank data.csv --covariates city/town --components -o fit.h5ad")
    assert shell("apply fit.h5ad data.csv --color city/town --plot a.png")["status"] == 0
    assert shell("report data.csv --color city/town -o a.html")["status"] == 0
    towns("city/town").set_index("city/town").to_csv("first.csv")
    assert shell("rank first.csv --max-rank 4 --groups city/town")["status"] == 0


def test_variables_are_named_and_masked_by_columns_with_a_slash(shell):
    genes = (
        towns().T.add_prefix("s").assign(**{"gene/symbol": list("abcdefghijklmnopqrstuvwxyz")[:18], "in/out": "TRUE"})
    )
    genes.to_csv("data.csv")
    found = shell("rank data.csv --transpose --components --gene-symbols gene/symbol --mask-var in/out")
    assert found["components"][0]["top_features"][0].islower()


@pytest.mark.parametrize("order", [1, -1])
def test_a_column_with_a_slash_is_not_taken_for_its_namesake(shell, order):
    save(table := towns(*["city/town", "city_town"][::order]))
    assert list(bcv.read("data.csv").obs["city_town"]) == list(table["city_town"])
    assert "'city_town_2'" in shell("rank data.csv --groups city/town")["printed"]


@pytest.mark.parametrize("model", ["kmeans", "sdd", "nmf"])
def test_detection_with_another_model_blames_the_aim_and_its_advice_works(shell, model):
    save(towns())
    printed = shell(f"rank data.csv --model {model} --aim detect")["printed"]
    assert "--aim detect cannot apply" in printed
    assert printed.endswith("use --model pca or --model svd.")
    assert "whiten" not in printed
