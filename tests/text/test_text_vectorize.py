import unicodedata

import anndata
import numpy as np
import pandas as pd
import pytest
from nltk.stem import PorterStemmer
from scipy import sparse
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS, CountVectorizer, TfidfVectorizer

import bcvomics as bcv

DOCUMENTS = [
    "The wings of the aircraft were flowing with supersonic flows.",
    "Blood flows through dividing cells; the cells divide.",
    "Libraries index documents, and a library indexes cells and wings.",
    "Flows, flows and more FLOWS over a wing",
]
PLAIN = {"stop_words": None, "stemmer": None, "min_df": 1}


def terms(*documents, **options):
    return set(bcv.text.vectorize(documents, **PLAIN | options).var_names)


@pytest.mark.parametrize(("min_df", "max_df"), [(1, 1.0), (2, 1.0), (0.5, 0.8), (1, 3)])
def test_counts_match_scikit_learn(min_df, max_df):
    words, stem = CountVectorizer(stop_words=list(ENGLISH_STOP_WORDS)).build_analyzer(), PorterStemmer().stem
    reference = CountVectorizer(analyzer=lambda text: map(stem, words(text)), min_df=min_df, max_df=max_df)
    expected = pd.DataFrame(reference.fit_transform(DOCUMENTS).toarray(), columns=reference.get_feature_names_out())
    adata = bcv.text.vectorize(DOCUMENTS, min_df=min_df, max_df=max_df)
    assert sparse.issparse(adata.X)
    assert sorted(adata.var["stem"]) == list(expected.columns)
    np.testing.assert_array_equal(adata.X.toarray(), expected[adata.var["stem"]])
    np.testing.assert_array_equal(adata.var["n_documents"], (expected[adata.var["stem"]] > 0).sum())
    np.testing.assert_array_equal(adata.layers["counts"].toarray(), adata.X.toarray())
    assert not np.shares_memory(adata.layers["counts"].data, adata.X.data)


def test_a_stem_is_named_by_its_commonest_word_whatever_the_order():
    for documents in (DOCUMENTS, DOCUMENTS[::-1]):
        var = bcv.text.vectorize(documents, min_df=1).var
        names = dict(zip(var["stem"], var.index, strict=True))
        assert (names["flow"], names["wing"], names["librari"]) == ("flows", "wings", "library")


def test_containers_agree_and_keep_their_labels(tmp_path):
    expected = bcv.text.vectorize(DOCUMENTS).X.toarray()
    np.testing.assert_array_equal(bcv.text.vectorize(iter(DOCUMENTS)).X.toarray(), expected)
    series = pd.Series(DOCUMENTS, index=[10, 20, 30, 40])
    frame = pd.DataFrame({"text": series, "year": range(4), 7: list("abab")})
    for documents in (series, series.to_dict(), frame):
        adata = bcv.text.vectorize(documents)
        np.testing.assert_array_equal(adata.X.toarray(), expected)
        assert list(adata.obs_names) == ["10", "20", "30", "40"]
    assert list(frame.index) == [10, 20, 30, 40]
    adata.write_h5ad(tmp_path / "corpus.h5ad")
    assert list(anndata.read_h5ad(tmp_path / "corpus.h5ad").obs.columns) == ["year", "7"]


def test_composed_and_decomposed_accents_are_one_word():
    text = "Café crème Việt"
    adata = bcv.text.vectorize([unicodedata.normalize(form, text) for form in ("NFC", "NFD")], stemmer=None)
    assert list(adata.var_names) == ["café", "crème", "việt"]
    assert terms(unicodedata.normalize("NFD", "café crème"), stop_words=["CAFE\u0301"]) == {"crème"}


@pytest.mark.parametrize("text", ["हिन्दी भाषा किताब है", "தமிழ் மொழி", "привет мир", "한국어 물", "می\u200cرود"])
def test_spaced_scripts_split_at_spaces_only(text):
    assert terms(text + "।", stemmer="porter") == set(text.split())


def test_what_counts_as_a_word():
    found = terms("p53 in 1999: a ﬁne_day, co\u00adoperate; didn't", stop_words="english")
    assert found == {"p53", "fine", "day", "cooperate"}


def test_unspaced_scripts_become_character_pairs_unless_segmented():
    with pytest.warns(bcv.BCVWarning, match="tokenizer="):
        assert terms("DNA基因表达。水", "กินข้าว") == {"dna", "基因", "因表", "表达", "水", "กิน", "นข้", "ข้า", "าว"}
    assert terms("基因 表达", tokenizer=lambda text: text.partition(" ")) == {"基因", "表达"}
    assert "北京" in terms("word " * 200 + "北京")


def test_snowball_and_custom_stemmers():
    assert terms("Katzen Katze Katze", stemmer="german") == {"katze"}
    assert terms("abcd abce abce", stemmer=lambda word: word[:3]) == {"abce"}


def test_tfidf_option_matches_scikit_learn():
    adata = bcv.text.vectorize(DOCUMENTS, tfidf=True, **PLAIN)
    np.testing.assert_allclose(adata.X.toarray(), TfidfVectorizer().fit_transform(DOCUMENTS).toarray(), atol=1e-6)
    np.testing.assert_array_equal(
        adata.layers["counts"].toarray(), CountVectorizer().fit_transform(DOCUMENTS).toarray()
    )
    assert adata.uns["bcv_recipe"]["summary"].startswith("Counted")


def test_empty_documents_are_kept_and_named():
    with pytest.warns(bcv.BCVWarning, match="1 of 5 documents.*'4'"):
        assert bcv.text.vectorize([*DOCUMENTS, ""]).n_obs == 5


@pytest.mark.parametrize(
    ("documents", "options", "message"),
    [
        (["1 2 3", "a b"], {}, "No words of two or more"),
        (["the and", "of the"], {}, "stop_words emptied"),
        (["wing", "cell"], {}, "min_df=2 emptied"),
        (["wing", "wing"], {"max_df": 1, "min_df": 1}, "max_df=1 emptied"),
        (["wing cell", "wing", "wing"], {"max_df": 0.9}, "together emptied"),
        ([], {}, "no documents"),
        (pd.DataFrame({"body": DOCUMENTS}), {}, "'text'.*'body'"),
        (DOCUMENTS, {"min_df": 2.5}, "min_df must be"),
        (DOCUMENTS, {"stemmer": "klingon"}, "german"),
        (DOCUMENTS, {"stop_words": "french"}, "list of words"),
    ],
)
def test_errors_name_the_cause(documents, options, message):
    with pytest.raises(ValueError, match=message):
        bcv.text.vectorize(documents, **options)


@pytest.mark.parametrize(
    ("documents", "message"), [("one string", "single str"), (["a wing", np.nan], "'1'"), ([["a", "wing"]], "join")]
)
def test_things_that_are_not_a_corpus(documents, message):
    with pytest.raises(TypeError, match=message):
        bcv.text.vectorize(documents)


def test_a_folder_goes_straight_from_reader_to_counts(tmp_path):
    for number, text in enumerate(DOCUMENTS):
        (tmp_path / f"{number}.txt").write_text(text)
    adata = bcv.text.vectorize(bcv.text.read_corpus(tmp_path))
    np.testing.assert_array_equal(adata.X.toarray(), bcv.text.vectorize(DOCUMENTS).X.toarray())


def test_arabic_stems_do_not_depend_on_the_order_of_the_documents():
    texts = ["الكتاب والمدرسة بالقلم", "يكتبون سيذهبان فكتبتها", "المعلمات مدرستان للطلاب", "كتابهم وسيكتبون طالبات"]
    one, other = (bcv.text.vectorize(each, stemmer="arabic", min_df=1).var for each in (texts, texts[::-1]))
    assert one["stem"].to_dict() == other["stem"].to_dict()
