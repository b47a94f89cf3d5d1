import csv
import gzip
import io
import warnings

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bcvomics as bcv

CLEAN = pd.DataFrame(
    [[1.5, 2000.25, 3], [4.125, -5, 6], [7, 8.5, 1200], [0.5, 1.25, 9]],
    index=["TP53", "NA", "nan", "Señor"],
    columns=["liver", "lung", "skin"],
    dtype=float,
).rename_axis("gene")
TEXT = CLEAN.to_csv(lineterminator="\n")
HEADER, *ROWS = TEXT.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return bcv.read(path, **options)

    return read


def lines(*rows):
    return "\n".join(rows) + "\n"


def notes(adata):
    return adata.uns["bcv_read"]["notes"]


SAME = {
    "clean": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "gzip": gzip.compress(TEXT.encode()),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "no last line end": TEXT.strip(),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "aligned": CLEAN.rename_axis(None).to_string(),
    "semicolons": TEXT.replace(",", ";"),
    "decimal commas": CLEAN.to_csv(sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(decimal=","),
    "thousands": TEXT.replace("2000.25", '"2,000.25"').replace("1200.0", '"1,200"'),
    "thousands points": CLEAN.to_csv(sep=";", decimal=",").replace("2000", "2.000").replace("1200", "1\xa0200"),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "sep line": "sep=;\n" + TEXT.replace(",", ";"),
    "R": TEXT.removeprefix("gene,"),
    "R write.table": CLEAN.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "pandas index": TEXT.removeprefix("gene"),
    "all quoted": CLEAN.to_csv(quoting=csv.QUOTE_ALL),
    "spaces": TEXT.replace(",", " , "),
    "title": "Expression by tissue\n\n" + TEXT,
    "padded title": "Expression,,,\nExported,2024,,\n,,,\n" + TEXT,
    "comments": "# made by a tool, version 2, in 2024, by us\n" * 300 + TEXT,
    "blank rows": lines("", HEADER, "", ROWS[0], ",,,", "  ", *ROWS[1:], "", ",,,"),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "trailing separators below the header": lines(HEADER, *(row + "," for row in ROWS)),
    "indented": lines(*("," + row for row in [HEADER, *ROWS])),
    "description": CLEAN.assign(about=["a, b; c", 'the 5" end', "two\nlines", ""]).to_csv(),
    "spaces before quotes": lines(HEADER + ", about", *(row + ', "a, b"' for row in ROWS)),
    "entrez": CLEAN.assign(Entrez_Gene_Id=[7157, 12, 99, 4]).to_csv(),
    "featureCounts": CLEAN.assign(Chr=[1, 2, "X", 3], Start=5, End=9, Length=4).to_csv(sep="\t"),
}


@pytest.mark.parametrize("form", SAME)
def test_saved_forms_give_the_clean_table(read, form):
    adata = read(SAME[form], "TABLE.CSV")
    assert_array_equal(adata.X, CLEAN)
    assert list(adata.obs_names) == list(CLEAN.index)
    assert list(adata.var_names) == list(CLEAN.columns)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
def test_names_are_optional(read, header, index):
    adata = read(CLEAN.to_csv(header=header, index=index))
    assert_array_equal(adata.X, CLEAN)
    assert ("No header" in notes(adata)) != header
    assert ("No row names" in notes(adata)) != index


def test_a_code_page_is_announced_or_given(read):
    with pytest.warns(bcv.BCVWarning, match="Line 5 .* cp1252"):
        adata = read(TEXT.encode("cp1252"))
    assert_array_equal(adata.X, CLEAN)
    assert adata.obs_names[-1] == "Señor"
    assert read(TEXT.replace("Señor", "ген").encode("cp1251"), encoding="cp1251").obs_names[-1] == "ген"


@pytest.mark.parametrize("cell", ["", "NA", "null", "NULL", "n/a", "#N/A", "NaN", " NA ", "."])
def test_missing_cells_stay_missing(read, cell):
    adata = read(TEXT.replace("1.5", cell).replace("9.0", cell))
    assert_array_equal(adata.X, CLEAN.replace([1.5, 9], np.nan))
    assert "2 missing cells" in notes(adata)


def test_annotations_follow_a_transposition_and_survive_saving(read, tmp_path):
    adata = read(CLEAN.assign(**{"role/type": ["a", "", "NA", "b"]}).to_csv(), transpose=True)
    assert_array_equal(adata.X, CLEAN.T)
    assert adata.uns["bcv_read"]["orientation"].startswith("The file's columns are the 3 observations")
    assert "role/type" in notes(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata.write_zarr(tmp_path / "a.zarr")
    for saved in anndata.read_h5ad(tmp_path / "a.h5ad"), anndata.read_zarr(tmp_path / "a.zarr"):
        assert saved.uns["bcv_read"] == adata.uns["bcv_read"]
        assert list(saved.var["role_type"]) == ["a", "", "NA", "b"]


def test_duplicate_and_numeric_names_are_kept(read):
    adata = read(CLEAN.set_axis(["007", "1e3", "007", "2.50"]).set_axis([5, 5, 10], axis=1).to_csv(index_label="gene"))
    assert_array_equal(adata.X, CLEAN)
    assert list(adata.obs_names) == ["007", "1e3", "007", "2.50"]
    assert list(adata.var_names) == ["5", "5", "10"]
    assert "Repeated" in notes(adata)


@pytest.mark.parametrize("label", ["", "ID", "ID_REF", "student id", "GeneID", "Unnamed: 0", False])
def test_a_marked_id_column_gives_row_names(read, label):
    adata = read(CLEAN.set_axis([7157, 12, 99, 4]).to_csv(index_label=label))
    assert_array_equal(adata.X, CLEAN)
    assert "taken as row names" in notes(adata)


def test_a_title_above_two_bare_columns_is_no_header(read):
    assert_array_equal(read("Heights\n1.5,2\n3,4\n").X, [[1.5, 2], [3, 4]])


def test_a_short_header_above_a_mostly_empty_last_column(read):
    assert list(read("a,b\nw,1,2\nx,3,\ny,5,\nz,7,\n").var_names) == ["a", "b"]


def test_default_pandas_labels(read):
    assert_array_equal(read(pd.DataFrame(CLEAN.to_numpy()).to_csv()).X, CLEAN)


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("ids", [np.arange(30), np.random.default_rng(0).permutation(9000)[:30]])
@pytest.mark.parametrize("binary", [True, False])
def test_an_unmarked_id_column_needs_a_decision(read, header, ids, binary):
    values = np.random.default_rng(1).random((30, 4)).round(0 if binary else 3)
    text = pd.DataFrame(values, index=ids, columns=list("abcd")).to_csv(index_label="code", header=header)
    with pytest.raises(ValueError, match="could be IDs or values; pass row_names="):
        read(text)
    assert_array_equal(read(text, row_names=True).X, values)
    assert_array_equal(read(text, row_names=False).X[:, 0], ids)


def test_ids_after_the_names_are_pointed_out(read):
    text = CLEAN.assign(ncbi=[7157, 12, 99, 4])[["ncbi", "liver", "lung"]].to_csv()
    with pytest.warns(bcv.BCVWarning, match="'ncbi'.* could be IDs"):
        read(text)
    assert list(read(text, annotations=["ncbi"]).obs["ncbi"]) == [7157, 12, 99, 4]
    assert list(read(text, row_names="ncbi").obs["gene"]) == list(CLEAN.index)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (
            "2001,2002,2003\n1.5,0.5,2.5\n2.5,3,1\n",
            "Line 1 .* header=",
            {"header": True},
            [[1.5, 0.5, 2.5], [2.5, 3, 1]],
        ),
        ("a\tb\n1,234\t5\n7\t8\n", "Line 2, column 'a'.* decimal=", {"decimal": ","}, [[1.234, 5], [7, 8]]),
        ("a\tb\n5\t1,234\n7\t8\n", "Line 2, column 'b'.* decimal=", {"decimal": "."}, [[5, 1234], [7, 8]]),
        ("x,y\na,b\n1.5,2\n3,4\n", "Lines 1 and 2 .* header=2", {"header": 2}, [[1.5, 2], [3, 4]]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, text, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert_array_equal(read(text, **options).X, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (",,\n,,\n", "empty"),
        (HEADER, "no rows below the header"),
        (TEXT.replace("1.5", "#DIV/0!"), "Line 2, column 'liver': '#DIV/0!'"),
        ("\n" + TEXT.replace("8.5", "<0.1"), "Line 5, column 'lung': '<0.1'"),
        (TEXT.replace(",6.0", ""), "Line 3 .* 3 fields"),
        (TEXT.replace(",6.0", "").replace("3.0", "3,1"), "Line 2 .* 5 fields"),
        (TEXT.replace("skin", "skin,fat,bone"), "header on line 1 has 6 fields"),
        (TEXT + "Source: us\n", "Line 6"),
        (lines(HEADER, *ROWS * 3).replace("TP53", '"TP53', 2), "Line 2 opens a quote"),
        ("a,b\nx,y\nz,w\n", "No column holds values"),
        ("<!DOCTYPE html><p>Not found", "web page"),
        pytest.param(bytes(range(256)) * 9, "not text", id="binary"),
        # A gzip header holds the time, and parallel workers must collect the same test names.
        pytest.param(gzip.compress(TEXT.encode())[:-12], "cut short", id="truncated gzip"),
    ],
)
def test_faults_are_named_in_one_line(read, content, message):
    with pytest.raises(ValueError, match=rf"^table\.csv: .*{message}[^\n]*$"):
        read(content)


def test_points_between_semicolons_may_group_thousands(read):
    text = "gene;a;b\nx;1.234;987\n"
    with pytest.warns(bcv.BCVWarning, match="decimal="):
        assert read(text).X[0, 0] == 1.234
    assert read(text, decimal=",").X[0, 0] == 1234


def test_what_comes_late_in_a_long_file_counts(read):
    start = "gene;a;b\n" + "g;1;2\n" * 3000
    assert read(start + "h;1;2,5\n").X[-1, 1] == 2.5
    with pytest.raises(ValueError, match="Line 3002, column 'b'"):
        read(start + "h;1;oops\n")
    with pytest.raises(ValueError, match=r"Line 3002.*decimal="):
        read(start + "h;1;2,500\n")


@pytest.mark.parametrize(("name", "message"), [("Total", "last row"), ("2-Sep", "dates")])
def test_spreadsheet_habits_are_pointed_out(read, name, message):
    with pytest.warns(bcv.BCVWarning, match=message):
        read(TEXT.replace("Señor", name))


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";;"},
        {"header": 0},
        {"decimal": "x"},
        {"pivot": "abc"},
        {"sheet": "a"},
        {"backed": True},
        {"encoding": "x"},
    ],
)
def test_bad_options_are_named(read, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        read(TEXT, **options)


def test_pivot(read):
    text = lines("site,line,note,yield", "2,NA,a,1.5", "1,NA,b,2", "2,B,c,3")
    adata = read(text, pivot=("line", "site", "yield"))
    assert_array_equal(adata.X, [[1.5, 2], [3, np.nan]])
    assert (list(adata.obs_names), list(adata.var_names)) == (["NA", "B"], ["2", "1"])
    assert "'note'" in notes(adata)
    with pytest.raises(ValueError, match="Lines 3 and 5"):
        read(text + "1,NA,d,9\n", pivot=("line", "site", "yield"))
    with pytest.raises(ValueError, match="No column is called 'env'"):
        read(text, pivot=("line", "env", "yield"))


def test_xlsx(read):
    book = io.BytesIO()
    CLEAN.to_excel(book, sheet_name="data", startrow=2, startcol=1)
    assert_array_equal(read(gzip.compress(book.getvalue()), "a.xlsx.gz").X, CLEAN)
    edited = openpyxl.load_workbook(book)
    edited["data"]["A1"] = "A title"
    edited.create_sheet("about")["A1"] = "Read me"
    edited.save(book := io.BytesIO())
    with pytest.raises(ValueError, match="sheet= with one of 'data', 'about'"):
        read(book.getvalue(), "a.XLSX")
    adata = read(book.getvalue(), "a.XLSX", sheet="data")
    assert_array_equal(adata.X, CLEAN)
    assert list(adata.obs_names) == list(CLEAN.index)


@pytest.mark.parametrize("seed", range(150))
def test_random_tables_come_back(read, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    shape = rng.integers(4, 40), rng.integers(2, 12)
    values = pick(rng.normal(size=shape) * 10.0 ** rng.integers(-8, 8), rng.poisson(1.0, shape).astype(float))
    values[1:][rng.random(shape)[1:] < pick(0, 0.15)] = np.nan
    values[:, 0] = np.nan_to_num(values[:, 0])
    names = [
        "TP53",
        *(pick("NA", "nan", "a b", "x,y;z", 'q"r', "é", "-1a") + pick("", f"_{i}") for i in range(1, shape[0])),
    ]
    frame = pd.DataFrame(values, index=names, columns=[f"s{j}" for j in range(shape[1])])
    sep, decimal = pick((",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", "."))
    header, index = pick((True, True), (True, True), (True, False), (False, True), (False, False))
    if header and pick(True, False):
        frame.insert(rng.integers(1, shape[1] + 1), "about", "kinase, type 2; putative")
    text = pick("", "A title\n", "A title\n\n") + frame.to_csv(
        sep=sep,
        decimal=decimal,
        header=header,
        index=index,
        index_label=pick("gene", "", False),
        na_rep=pick("", "NA", "null"),
        lineterminator=pick("\n", "\r\n"),
    )
    with warnings.catch_warnings():
        # A few rows of counts can look like IDs.
        warnings.filterwarnings("ignore", ".*could be IDs")
        content = pick(bytes, gzip.compress)(text.encode(pick("utf-8", "utf-8-sig", "utf-16")))
        adata = read(content, row_names=False if not index and shape[0] < 8 else None)
    assert_allclose(adata.X, values, rtol=1e-11)
    assert not index or list(adata.obs_names) == names
