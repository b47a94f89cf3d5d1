import gzip
import json

import pandas as pd
import pytest

import bcvomics as bcv
from bcvomics.io import read_corpus
from bcvomics.io._documents import parse_smart

TEXTS = ['Café, "au" lait; hot', "NA", "Lift of a wing"]
FRAME = pd.DataFrame({"id": ["a", "b", "c"], "topic": ["x", "y", "x"], "text": TEXTS})
FILES = {
    "lines.txt": "\r\n\r\n".join(TEXTS),
    "table.CSV": FRAME.to_csv(index=False),
    "semicolons.csv": FRAME.to_csv(sep=";"),
    "titled.csv": "Our abstracts\n\n" + FRAME.to_csv(index=False),
    "table.tsv": FRAME.to_csv(sep="\t", index=False),
    "records.jsonl": FRAME.to_json(orient="records", lines=True, force_ascii=False),
    "array.json": FRAME.to_json(orient="records", force_ascii=False),
    "smart.all": "".join(f".I {i}\r\n.W \r\n{text}\r\n" for i, text in enumerate(TEXTS)),
}


@pytest.mark.parametrize("name", FILES)
def test_every_form_in_every_encoding(tmp_path, name):
    path = tmp_path / name
    for encoding in "utf-8", "utf-8-sig", "utf-16":
        path.write_bytes(FILES[name].encode(encoding))
        assert list(read_corpus(path)["text"]) == TEXTS
    path.write_bytes(gzip.compress(FILES[name].encode("cp1252")))
    assert list(read_corpus(path, encoding="cp1252")["text"]) == TEXTS
    with pytest.warns(bcv.BCVWarning, match="cp1252"):
        assert list(read_corpus(path)["text"]) == TEXTS


def test_names_metadata_and_choice_of_column(tmp_path):
    FRAME.rename(columns={"text": "body"}).to_csv(path := tmp_path / "a.csv", index=False)
    for corpus in read_corpus(path), read_corpus(path, column="body"):
        assert corpus.to_dict("index") == FRAME.set_index("id").to_dict("index")
    assert "The text is taken from 'body'" in read_corpus(path).attrs["notes"]


def test_two_columns_of_sentences_are_not_chosen_between(tmp_path):
    FRAME.rename(columns={"text": "body"}).assign(reply=TEXTS[::-1]).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(ValueError, match="column= with one of 'id', 'topic', 'body', 'reply'"):
        read_corpus(path)
    assert list(read_corpus(path, column="reply")["text"]) == TEXTS[::-1]


def test_accents_are_composed_and_padding_goes(tmp_path):
    (path := tmp_path / "a.jsonl").write_text(json.dumps({"body": " Cafe\u0301\0"}))
    corpus = read_corpus(path)
    assert list(corpus["text"]) == ["Caf\xe9"]
    assert "'body'" in corpus.attrs["notes"]


def test_a_fault_that_the_code_page_may_cause_says_so(tmp_path):
    (path := tmp_path / "a.jsonl").write_text('{"text": "表"}', encoding="cp932")
    with pytest.raises(ValueError, match="encoding="):
        read_corpus(path)
    assert list(read_corpus(path, encoding="cp932")["text"]) == ["表"]


def test_folder(tmp_path):
    (tmp_path / "food").mkdir()
    (tmp_path / "food/a.txt").write_text(TEXTS[0], encoding="utf-16")
    (tmp_path / "b.TXT").write_text("two\nlines")
    (tmp_path / "empty.txt").touch()
    (tmp_path / ".DS_Store").write_bytes(bytes(range(32)))
    (tmp_path / "figure.bin").write_bytes(bytes(range(32)))
    with pytest.warns(bcv.BCVWarning, match=r"1 file .*figure\.bin"):
        corpus = read_corpus(tmp_path)
    assert corpus["text"].to_dict() == {"b.TXT": "two\nlines", "empty.txt": "", "food/a.txt": TEXTS[0]}
    assert list(corpus["folder"]) == ["", "", "food"]
    assert "1 empty document" in corpus.attrs["notes"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", " \n", "empty"),
        ("a.csv", "id,text\n", "no documents"),
        ("a.csv", "id,text\n1,a\n2,b, c\n", "line 3"),
        ("a.jsonl", '{"text": "a"}\n{"text": \n', "Line 2"),
        ("a.jsonl", json.dumps({"text": 3}), "record 1 is int"),
        ("a.all", ".I 1\n.W\na\n.I 1\n.W\nb\n", "Line 4 repeats"),
    ],
)
def test_faults(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        read_corpus(tmp_path / name)


def test_smart_quirks():
    text = ".I 1\r\n.T  \r\nA\r\n.W\r\nb\r\n.5 mm\r\n.T\r\nC\r\n.I 2\r\n.W\r\n"
    assert parse_smart(text) == {"1": {"T": "A\nC", "W": "b\n.5 mm"}, "2": {"W": ""}}


def test_classic3(data_dir):
    corpus = read_corpus(data_dir / "classic3")
    assert corpus["collection"].value_counts().to_dict() == {"MED.ALL": 1033, "CISI.ALL": 1460, "cran.all.1400": 1400}
    assert [name.rpartition(":")[2] for name in corpus.index[corpus["text"] == ""]] == ["471", "995"]
    assert len(read_corpus(data_dir / "classic3/med.tar.gz")) == 1033


DOCUMENTS = ["The wing gives lift at low speed", "text", "A tumour of the kidney, and its blood"]


@pytest.mark.parametrize("header", ["text", "Text", "comment", "open answer"])
@pytest.mark.parametrize("title", ["Comments of 2024\n\n", "Comments\n\n\n", "Comments\n", "Export, 2024\n\nWave 2\n"])
@pytest.mark.filterwarnings("ignore:.*above the header")
def test_a_title_above_one_column_is_not_its_header(tmp_path, title, header):
    table = pd.DataFrame({header: DOCUMENTS[::2] * 2}).to_csv(index=False, lineterminator="\n")
    (path := tmp_path / "a.csv").write_text(title + table)
    # Without a blank line, only the column's name shows where the table begins.
    options = {} if title.endswith("\n\n") else {"column": header}
    corpus = read_corpus(path, **options)
    assert (list(corpus["text"]), list(corpus.columns)) == (DOCUMENTS[::2] * 2, ["text"])
    assert title.split()[0] in corpus.attrs["notes"]


def test_a_document_that_says_text_is_no_header(tmp_path):
    pd.DataFrame({"id": list("abc"), "body": DOCUMENTS}).to_csv(path := tmp_path / "a.csv", index=False)
    assert list(read_corpus(path)["text"]) == DOCUMENTS
    path.write_text("Values,\nid,text\n1,a\n")
    assert list(read_corpus(path)["text"]) == ["a"]
