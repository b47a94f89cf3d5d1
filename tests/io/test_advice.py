"""What is not data is named, and the advice, typed as it is printed, leads to the planted rank."""

import json
import re
import shlex
import tarfile
import warnings
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import bcvomics as bcv
from bcvomics.cli import main

ADVICE = re.compile(
    r"--(?:missing|annotations|levels|min-counts|modality) (?:(?:'[^']*'|\"'\")+|\S*[^\s.;])|--drop-copies|--use-raw"
    r"|(?<=Keep one, with )--columns '[^']*'"
)
ABOUT_VALUES = {"missing_codes", "zeros_among_intensities", "unlike_columns", "unlike_rows", "empty_droplets"}


def ratings(seed=0, n=300, points=5, lowest=1):
    rng = np.random.default_rng(seed)
    latent = np.repeat(rng.normal(size=(n, 3)), 8, axis=1) * 0.8 + rng.normal(size=(n, 24)) * 0.7
    answers = np.clip(np.rint(latent * (points - 1) / 4 + (points - 1) / 2), 0, points - 1) + lowest
    return pd.DataFrame(answers.astype(int), columns=[f"Q{j + 1}" for j in range(24)])


def expression(seed=0, level=6.0, shape=(300, 18)):
    """Genes in rows, on the scale of natural logs."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(shape[0], 3)) @ np.linalg.qr(rng.normal(size=(shape[1], 3)))[0].T * np.sqrt(shape[1])
    logs = rng.normal(level, 1.2, (shape[0], 1)) + 0.25 * signal + rng.normal(0, 0.12, shape)
    return pd.DataFrame(logs).rename(index="G{}".format, columns="S{}".format).rename_axis("gene")


def cells(seed=0, n=300, genes=80):
    rng = np.random.default_rng(seed)
    rates = rng.gamma(0.7, 6, (4, genes))[rng.integers(4, size=n)]
    return pd.DataFrame(rng.poisson(rates)).rename(index="cell{}".format, columns="G{}".format)


@pytest.fixture
def follow(capsys):
    """Run a command, and again with its advice until there is none. Gives the last answer and all that was said."""

    def run(command, path, *flags):
        words, said = [command, str(path), *flags, "--json", "--n-jobs", "1"], ""
        for _ in range(4):
            status = main(words)
            out, err = capsys.readouterr()
            said += err
            advice = [
                flag
                for flag in dict.fromkeys(ADVICE.findall(" ".join(err.split())))
                if shlex.split(flag)[-1] not in words
            ]
            if not advice:
                assert status == 0, err
                return json.loads(out), said
            words += shlex.split(" ".join(advice))
        pytest.fail(said)

    return run


def alerts(matrix, **options):
    """The warnings about values, by kind, from the cheapest run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BCVWarning)
        adata = matrix if isinstance(matrix, ad.AnnData) else ad.AnnData(matrix.astype(float).rename(index=str))
        bcv.tl.rank(adata, max_rank=1, n_repeats=1, n_jobs=1, **options)
    return {each.kind: each for each in bcv.tl.result(adata).notices if each.urgent and each.kind in ABOUT_VALUES}


def with_codes(table, codes, share=0.03):
    rng = np.random.default_rng(1)
    return table.mask(rng.random(table.shape) < share, rng.choice(codes, table.shape))


@pytest.mark.parametrize(
    ("table", "codes", "share"),
    [
        (ratings(), [9], 0.03),
        (ratings(), [8, 9], 0.05),
        (ratings(), [-1], 0.02),
        (ratings(), [-9, -8, -7], 0.05),
        (ratings(), [-99, 999], 0.03),
        (ratings(), [99], 0.001),
        (ratings(n=4000), [-99], 0.00005),
        (ratings(points=7), [9], 0.03),
        (ratings(lowest=0), [-1], 0.03),
        (ratings(points=11, lowest=0), [77, 88, 99], 0.05),
        (ratings(points=7, lowest=-3), [-9], 0.03),
        (ratings(points=2, lowest=0), [9], 0.6),
        (ratings(points=101, lowest=0), [-1], 0.03),
        (ratings(points=101, lowest=0), [999], 0.03),
        (ratings().T.rename(columns="p{}".format), [9], 0.03),
        (expression(), [-999], 0.01),
        (expression(), [-99.9], 0.01),
        (np.exp(expression()), [-9999], 0.01),
        (cells(), [-1], 0.01),
    ],
)
def test_codes_are_named(table, codes, share):
    assert not alerts(table)
    found = alerts(with_codes(table, codes, share))
    assert set(found) == {"missing_codes"}
    assert found["missing_codes"].remedies == [{"missing": codes}]


@pytest.mark.parametrize("scale", [np.exp, lambda logs: np.exp(logs).round(), lambda logs: logs / np.log(2)])
def test_zeros_among_intensities_are_named(scale):
    logs = expression(level=16)
    assert alerts(scale(logs).mask(logs < 14.5, 0))["zeros_among_intensities"].remedies == [{"missing": [0]}]


def strangers(n):
    rng = np.random.default_rng(2)
    return {
        "Q99": rng.integers(18, 80, n),
        "interview_secs": rng.lognormal(5, 1, n).round(),
        "u": rng.random(n),
        "lottery": rng.integers(0, 10000, n),
        "form_no": 1001 + np.arange(n),
        "field": 1 + np.arange(n) // 10,
        "fov": rng.integers(1, 9, n),
        "gene_length": rng.lognormal(7.5, 0.7, n).round(),
        "gender": rng.integers(1, 3, n),
        "p.value": rng.random(n),
    }


@pytest.mark.parametrize("position", [0, 7, 18])
@pytest.mark.parametrize(
    ("table", "names"),
    [
        (ratings(), ["Q99", "interview_secs", "u", "lottery", "form_no", "field", "gender"]),
        (cells(), ["interview_secs", "lottery", "form_no", "field", "fov"]),
        (np.exp(expression()).round(), ["lottery", "gene_length", "p.value", "u"]),
        (expression() - expression().mean(axis=1).to_numpy()[:, None], ["Q99", "lottery", "interview_secs"]),
    ],
    ids=["ratings", "cells", "samples", "continuous"],
)
def test_a_stranger_is_named_wherever_it_stands(table, names, position):
    for name in names:
        mixed = table.copy()
        mixed.insert(position, name, strangers(len(table))[name])
        assert {kind: each.concerns for kind, each in alerts(mixed).items()} == {"unlike_columns": (name,)}
        if position == 7:
            turned = mixed.T.rename(columns=str)
            assert {kind: each.concerns for kind, each in alerts(turned).items()} == {"unlike_rows": (name,)}


@pytest.mark.parametrize("seed", range(6))
def test_clean_data_gets_no_warning(seed):
    rng = np.random.default_rng(seed)
    high_gene = cells(seed).assign(MALAT1=rng.negative_binomial(4, 0.01, 300))
    two_scales = ratings(seed).iloc[:, :18].join(ratings(seed, points=7).iloc[:, 18:])
    by_first_sample = np.exp(expression(seed)).round().sort_values("S0")
    no_midpoint = ratings(seed, points=4).replace({1: -2, 2: -1, 3: 1, 4: 2})
    small = (
        ratings(seed, n=25),
        cells(seed, n=30, genes=12),
        pd.DataFrame(rng.poisson(0.3, (60, 40))).rename(columns=str),
    )
    terms = pd.DataFrame(rng.poisson(rng.gamma(2, 0.15, 130) * np.r_[12, np.ones(129)], (400, 130))).rename(columns=str)
    recoded = ratings(seed, points=2, lowest=0) * np.r_[-2, 10, np.ones(22)]
    assert not alerts(terms)
    assert not alerts(terms + 1)
    assert "missing_codes" not in alerts(recoded)
    for table in (high_gene, np.log1p(high_gene), two_scales, by_first_sample, no_midpoint, 25 * ratings(seed), *small):
        assert not alerts(table)


def test_a_high_gene_is_a_remark_and_ratings_are_not_counts():
    table = cells().assign(MALAT1=np.random.default_rng(0).negative_binomial(4, 0.01, 300))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BCVWarning)
        notices = {each.kind: each for each in bcv.cross_validate(table, max_rank=2).notices}
    assert notices["dominant_column"].concerns == ("MALAT1",)
    assert "raw_counts" in notices
    assert "raw_counts" not in {each.kind for each in bcv.cross_validate(ratings(points=21, lowest=0)).notices}


def test_a_row_that_is_no_observation_is_named():
    table = ratings().rename(index=str)
    table.loc["all"] = table.sum()
    assert alerts(table)["unlike_rows"].concerns == ("all",)
    values = np.random.default_rng(0).normal(size=(20000, 8))
    values[12345] *= 1000
    with pytest.warns(bcv.BCVWarning) as caught:
        bcv.cross_validate(values, max_rank=1)
    assert ("12345",) in [each.message.notice.concerns for each in caught]


def test_an_array_has_its_columns_named_by_position():
    with pytest.warns(bcv.BCVWarning) as caught:
        bcv.cross_validate(np.column_stack([ratings(), strangers(300)["Q99"]]))
    assert ("24",) in [each.message.notice.concerns for each in caught]


def in_words(table, words):
    return table.map(lambda answer: words[answer - 1])


GERMAN = ["trifft gar nicht zu", "eher nicht", "teils, teils", "eher schon", "trifft voll zu"]
OFTEN = ["Never", "Rarely", "Sometimes", "Often", "Always"]
SURVEYS = {
    "codes and age": with_codes(ratings(), [-99, 9]).assign(**{"Age, in years": strangers(300)["Q99"]}),
    "a word for missing": with_codes(ratings().astype(object), ["refused"]),
    "Stata's letters": with_codes(ratings().astype(object), [".a", ".b"]),
    "German": in_words(ratings(), GERMAN),
    "two scales": in_words(ratings().iloc[:, :12], GERMAN).join(in_words(ratings().iloc[:, 12:], OFTEN)),
    "one grid": ratings().iloc[:, :16].join(with_codes(in_words(ratings().iloc[:, 16:], OFTEN), ["Don't know"])),
    "labelled ends": in_words(ratings(), ["1 - Not at all", "2", "3", "4", "5 - Very much"]),
}


@pytest.mark.parametrize("name", SURVEYS)
def test_advice_on_a_survey_leads_to_its_rank(follow, tmp_path, name):
    SURVEYS[name].to_csv(tmp_path / "a.csv", index=False)
    answer, _ = follow("rank", tmp_path / "a.csv")
    assert (answer["shape"], answer["rank"]) == ([300, 24], 3)


def test_nmf_names_a_negative_code():
    with pytest.raises(ValueError, match=r"missing=\[-99\]"):
        bcv.cross_validate(with_codes(ratings(), [-99]), "nmf")


def test_advice_works_in_python_and_for_any_format(tmp_path):
    ad.AnnData(SURVEYS["codes and age"].astype(float).rename(index=str)).write_h5ad(tmp_path / "a.h5ad")
    found = alerts(bcv.read(tmp_path / "a.h5ad"))
    adata = bcv.read(tmp_path / "a.h5ad", **found["missing_codes"].remedies[0], **found["unlike_columns"].remedies[0])
    assert not alerts(adata)
    np.testing.assert_array_equal(adata.X, with_codes(ratings(), [np.nan]))
    assert list(adata.obs["Age, in years"]) == list(strangers(300)["Q99"])


def test_advice_on_samples_leads_to_their_rank(follow, tmp_path):
    values = np.exp(expression(level=16))
    p_values = pd.DataFrame(np.random.default_rng(0).random(values.shape), values.index).add_prefix("flag ")
    beside = pd.concat([each.iloc[:, j] for j in range(18) for each in (values, p_values)], axis=1)
    for table in (beside, values.mask(values < np.exp(14), 0), values.assign(size=strangers(300)["gene_length"])):
        table.to_csv(tmp_path / "a.tsv", sep="\t")
        answer, _ = follow("rank", tmp_path / "a.tsv", "--transpose", "--recipe", "microarray")
        assert (answer["shape"], answer["rank"]) == ([18, 300], 3)


def test_a_recipe_names_what_it_would_hide(follow, tmp_path):
    cells().assign(field=strangers(300)["field"]).to_csv(tmp_path / "a.csv")
    answer, said = follow("rank", tmp_path / "a.csv", "--recipe", "counts")
    assert "'field' (a running number)" in said
    assert answer["shape"] == [300, 80]


@pytest.mark.parametrize("flags", [[], ["--recipe", "counts"]])
@pytest.mark.parametrize("soup", [2, 20])
def test_empty_droplets_are_named_and_left_out(follow, tmp_path, flags, soup):
    rng = np.random.default_rng(0)
    counts = np.vstack([3 * cells(n=200), rng.poisson(rng.exponential(soup / 80, (5000, 1)), (5000, 80))])
    io.mmwrite(tmp_path / "matrix.mtx", sparse.coo_array(counts.T))
    (tmp_path / "barcodes.tsv").write_text("".join(f"b{i}\n" for i in range(5200)))
    answer, said = follow("rank", tmp_path, *flags)
    assert "unfiltered droplet matrix" in said
    assert answer["shape"] == [200, 80]


@pytest.mark.parametrize("n_genes", [80, 60])
def test_counts_in_raw_can_be_used(follow, tmp_path, n_genes):
    adata = ad.AnnData(np.log1p(cells()))
    adata.raw = ad.AnnData(cells().astype(np.float32))
    adata[:, :n_genes].copy().write_h5ad(tmp_path / "a.h5ad")
    answer, said = follow("rank", tmp_path / "a.h5ad", "--recipe", "counts", "-o", str(tmp_path / "b.h5ad"))
    assert ".raw" in said
    assert (answer["shape"], answer["rank"]) == ([300, 80], 3)
    np.testing.assert_array_equal(ad.read_h5ad(tmp_path / "b.h5ad").layers["counts"], cells())


def documents(n=150):
    rng = np.random.default_rng(0)
    words = np.array(["".join(rng.choice(list("bdfgklmnprtvz"), 6)) for _ in range(150)])
    weights = np.kron(np.eye(3), np.ones(50)) + 0.05
    return [list(rng.choice(words, 40, p=weights[i % 3] / weights[0].sum())) for i in range(n)], words


def test_near_copies_are_counted_and_dropped(follow, tmp_path):
    texts, words = documents()
    rng = np.random.default_rng(1)
    edited = [np.where(rng.random(40) < 0.05, rng.choice(words, 40), texts[i % 4]) for i in range(48)]
    (tmp_path / "a.txt").write_text("\n".join(" ".join(text) for text in [*texts, *edited]))
    answer, said = follow("topics", tmp_path / "a.txt")
    assert "48 of 198 documents are copies" in said
    assert (answer["shape"][0], answer["rank"]) == (150, 3)


def test_exact_copies_of_documents_keep_the_remedy_for_documents() -> None:
    texts = [" ".join(text) for text in documents()[0]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BCVWarning)
        adata = bcv.text.vectorize([*texts, *texts[:40]])
        bcv.tl.rank(adata, "nmf", aim="themes", max_rank=6)
    (notice,) = (each for each in bcv.tl.result(adata).notices if each.urgent)
    assert notice.kind == "copied_documents"
    assert "drop_copies=True to bcv.text.vectorize" in notice.text


def test_pages_tags_and_links_leave_no_terms(tmp_path):
    texts = [" ".join(text) for text in documents()[0]]
    plain = bcv.text.vectorize(texts)
    marked = [f'<p class="x">{text}&nbsp;<br/>https://t.co/ab?id=1 www.example.org/news</p>' for text in texts]
    adata = bcv.text.vectorize(marked)
    pd.testing.assert_frame_equal(adata.to_df(), plain.to_df())
    assert "markup from 150 documents and links from 150" in adata.uns["bcv_recipe"]["notices"]
    assert {"nbsp", "https"} <= set(bcv.text.vectorize(marked, keep_markup=True).var_names)
    assert "limit" in bcv.text.vectorize(["a < limit and b > c"], min_df=1).var_names

    (tmp_path / "a.html").write_text("<html><script>var x</script><nav>Home</nav><td>wing</td><td>l<b>i</b>ft</td>")
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(tmp_path / "a.html", "a.html")
    assert list(bcv.text.read_corpus(tmp_path / "a.tar")["text"]) == ["wing lift"]


@pytest.mark.parametrize("name", ["a.h5ad", "a.mtx", "a.ldac", "a.csv"])
def test_topics_takes_counts(follow, tmp_path, name):
    adata, path = bcv.text.vectorize([" ".join(text) for text in documents()[0]]), tmp_path / name
    if name == "a.ldac":
        pairs = (" ".join(f"{j}:{n:.0f}" for j, n in zip(row.indices, row.data, strict=True)) for row in adata.X)
        path.write_text("".join(f"{line.count(':')} {line}\n" for line in pairs))
    else:
        writers = {"a.h5ad": adata.write_h5ad, "a.csv": adata.to_df().to_csv, "a.mtx": partial(io.mmwrite, a=adata.X)}
        writers[name](path)
    answer, _ = follow("topics", path)
    assert (answer["shape"], answer["rank"], len(answer["topics"])) == ([150, 150], 3, 3)


INTENSITIES, COUNTS = "--transpose --recipe microarray", "--transpose --recipe counts"


@pytest.mark.parametrize(
    ("line", "shape", "named"),
    [
        ("rank dropout_minus99.csv", [400, 24], "-99"),
        ("rank missing_999.csv", [400, 24], "999"),
        ("rank stata_dot_a.csv", [400, 24], "missing"),
        ("rank qualtrics_3_headers.csv", [400, 24], "Qualtrics"),
        ("rank demographics.csv", [400, 24], "'age'"),
        ("rank serial_mid_table.csv", [400, 24], "'form_no'"),
        ("rank redcap_subscale_scores.csv", [400, 29], "'scale3_score'"),
        ("rank forms_words.csv", [250, 24], "are words"),
        ("rank forms_one_grid_in_words.csv", [250, 24], "are words"),
        (f"rank illumina_pval.txt {INTENSITIES}", [18, 300], "Illumina"),
        (f"rank proteinGroups.txt {INTENSITIES}", [18, 300], "MaxQuant"),
        (f"rank lfq_zeros.txt {INTENSITIES}", [18, 300], "--missing 0"),
        (f"rank htseq.tsv {COUNTS}", [24, 500], "__no_feature"),
        (f"rank featurecounts_length.tsv {COUNTS}", [24, 500], "'Length'"),
        (f"rank salmon_counts.tsv {COUNTS}", [24, 500], "estimated counts"),
        ("rank geo_shared_features/GSM1_a-matrix.mtx --recipe counts", [120, 200], "GSE1_features"),
        ("rank one_column_genes", [40, 50], "cells"),
        ("rank parse_folder", [40, 50], "cell_metadata"),
        ("rank cellxgene.h5ad --recipe counts", [60, 50], ".raw"),
        ("topics duplicates.csv", [240, 150], "72 of 312 documents"),
        ("topics html_pages.tar.gz", [240, 151], "markup"),
        ("topics corpus.ldac", [240, 150], "documents"),
        ("topics docword.txt", [240, 150], "documents"),
    ],
)
def test_the_collected_cases(follow, cases_dir, line, shape, named):
    command, name, *flags = line.split()
    answer, said = follow(command, cases_dir / name, *flags)
    assert named in " ".join(said.split())
    assert (answer["shape"], answer["rank"]) == (shape, 3)


def test_the_clean_cases_get_no_warning(cases_dir):
    for name in ("ok_survey.csv", "ok_illumina.txt", "ok_lfq_blank.txt"):
        assert not alerts(bcv.read(cases_dir / name))
        assert not alerts(bcv.read(cases_dir / name, transpose=True))
    assert "notices" not in bcv.text.vectorize(bcv.text.read_corpus(cases_dir / "ok_corpus.csv")).uns["bcv_recipe"]


@pytest.mark.parametrize(
    "name", ["cells/kang_9k", "cells/starmap", "signatures/synsig5", "questionnaires/grips", "corpora/tr45"]
)
def test_real_data_gets_no_warning(data_dir, name):
    adata = bcv.read(data_dir / f"labelled/{name}.h5ad")
    assert not alerts(adata)
    if not name.startswith("questionnaires"):
        bcv.pp.recipe_counts(adata)
        assert not alerts(adata)


@pytest.mark.parametrize("left_out", [["Always"], ["Never"], ["Sometimes"], ["Often", "Always"], OFTEN[2:]], ids=str)
@pytest.mark.parametrize("width", [2, 24])
def test_an_answer_that_levels_lacks_is_added_and_not_discarded(follow, tmp_path, left_out, width):
    in_words(ratings().iloc[:, -width:], OFTEN).pipe(ratings().iloc[:, :-width].join).to_csv(
        tmp_path / "a.csv", index=False
    )
    listed = ",".join(word for word in OFTEN if word not in left_out)
    _, said = follow("rank", tmp_path / "a.csv", "--levels", listed, "--max-rank", "4", "-o", str(tmp_path / "a.h5ad"))
    assert not re.search(r"--missing [A-Z]", said)
    np.testing.assert_array_equal(ad.read_h5ad(tmp_path / "a.h5ad").X, ratings())


def test_an_answer_that_levels_lacks_is_told_from_codes_for_no_answer(follow, tmp_path):
    numbers = with_codes(ratings().iloc[:, :16].astype(object), [".a"])
    numbers.join(SURVEYS["one grid"].iloc[:, 16:]).to_csv(tmp_path / "a.csv", index=False)
    follow("rank", tmp_path / "a.csv", "--levels", ",".join(OFTEN[:4]), "-o", str(tmp_path / "a.h5ad"))
    values = ad.read_h5ad(tmp_path / "a.h5ad").X
    assert np.isnan(values).mean() < 0.04
    np.testing.assert_array_equal(values, ratings().where(~np.isnan(values)))


@pytest.mark.parametrize("name", ["two scales", "one grid"])
def test_advice_beside_levels_keeps_their_numbers(follow, tmp_path, name):
    SURVEYS[name].to_csv(tmp_path / "a.csv", index=False)
    follow("rank", tmp_path / "a.csv", "--levels", ",".join(OFTEN), "-o", str(tmp_path / "a.h5ad"))
    values = ad.read_h5ad(tmp_path / "a.h5ad").X
    assert (values.shape, np.nanmin(values), np.nanmax(values)) == ((300, 24), 1, 5)


@pytest.mark.parametrize("n_listed", [3, 4])
def test_an_unknown_answer_that_levels_lacks_gets_no_guess(tmp_path, n_listed):
    SURVEYS["German"].to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match=r"'trifft voll zu'.* to `levels` in its place, or to `missing` if") as caught:
        bcv.read(tmp_path / "a.csv", levels=GERMAN[:n_listed])
    assert "missing=[" not in str(caught.value)


def test_rows_are_named_only_as_off_a_scale_that_all_others_are_on():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(np.clip(np.rint(rng.normal(3, 0.4, (600, 1)) + rng.normal(0, 0.7, (600, 12))), 1, 5))
    table = table.add_prefix("Q").rename(index="r{}".format)
    table.loc["all"] = table.sum()
    assert "'all' (not on the scale of 1 to 5)" in alerts(table)["unlike_rows"].text


def test_one_who_answers_high_on_longer_scales_is_a_respondent_still():
    scales = {5: slice(10), 11: slice(10, 17), 20: slice(17, 24)}
    parts = [ratings(3, points=points).iloc[:, items] for points, items in scales.items()]
    assert "unlike_rows" not in alerts(pd.concat(parts, axis=1))


def test_rows_that_are_named_from_a_sample_are_said_to_be():
    table = ratings(n=5000).rename(index="r{}".format)
    table.iloc[::100] *= 10
    assert "Only 1,000 rows were checked" in alerts(table)["unlike_rows"].text
    assert "were checked" not in alerts(table[:900])["unlike_rows"].text
