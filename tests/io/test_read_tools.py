"""Files as instruments, survey tools and statistics packages write them."""

import gzip
import io
import json
import re
import zipfile

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import mmwrite

import bcvomics as bcv
from bcvomics.io import _source as content

X = np.array([[1.0, 0, 2, 5], [0, 3, 4, 1], [7, 1, 0, 2]])
CELLS, GENES = ["AAACCTGAGT-1", "AAACGGGTCA-1", "TTTGTCACAG-1"], ["TP53", "MYC", "NA", "FOS"]
FRAME = pd.DataFrame(X, ["a", "b", "c"], ["Q1", "Q2", "Q3", "R1"])


def dense(adata):
    return adata.X.toarray() if sparse.issparse(adata.X) else adata.X


def lines(rows):
    return "".join(f"{row}\n" for row in rows)


def folder(path, files):
    for name, value in files.items():
        (path / name).parent.mkdir(exist_ok=True)
        if not isinstance(value, str):
            mmwrite(stream := io.BytesIO(), sparse.coo_array(value))
            value = stream.getvalue().decode()
        (path / name).write_bytes(gzip.compress(value.encode()) if name.endswith(".gz") else value.encode())
    return path / next(iter(files))


FEATURES = lines(f"E{j}\t{gene}\tGene Expression" for j, gene in enumerate(GENES))
LAYOUTS = {
    "shared features": {
        "GSM2_b.matrix.mtx.gz": X.T,
        "GSM2_b.barcodes.tsv.gz": lines(CELLS),
        "GSM1_a.matrix.mtx.gz": X.T + 1,
        "GSM1_a.barcodes.tsv.gz": lines(CELLS[::-1]),
        "GSE9_features.tsv.gz": FEATURES,
    },
    "suffixes": {"matrix_wt.mtx": X.T, "barcodes_wt.tsv": lines(CELLS), "genes_wt.tsv": lines(GENES)},
    "kallisto": {
        "cells_x_genes.mtx": X,
        "cells_x_genes.barcodes.txt": lines(CELLS),
        "cells_x_genes.genes.txt": lines(GENES),
    },
    "Parse": {
        "DGE.mtx": X,
        "cell_metadata.csv": lines(["bc_wells,sample", *(f"{cell},s" for cell in CELLS)]),
        "all_genes.csv": lines(["gene_id,gene_name,genome", *(f"E{gene},{gene},hg38" for gene in GENES)]),
    },
    "R": {
        "counts.mtx": X.T,
        "cells.csv": lines(['"","x"', *(f'"{i + 1}","{cell}"' for i, cell in enumerate(CELLS))]),
        "genes.csv": lines(['"","x"', *(f'"{i + 1}","{gene}"' for i, gene in enumerate(GENES))]),
    },
    "no telling names": {"umi.mtx": X.T, "colnames.txt": lines(CELLS), "rownames.txt": lines(GENES)},
    "cells in rows": {"matrix.mtx": X, "barcodes.tsv": lines(CELLS), "features.tsv": FEATURES},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_cells_are_rows_whatever_the_files_are_called(tmp_path, layout):
    adata = bcv.read(folder(tmp_path, LAYOUTS[layout]))
    assert_array_equal(dense(adata), X)
    assert (list(adata.obs_names), list(adata.var_names)) == (CELLS, GENES)


def test_asking_to_transpose_a_matrix_that_its_lists_have_turned_keeps_cells_in_rows(tmp_path):
    assert_array_equal(dense(bcv.read(folder(tmp_path, LAYOUTS["shared features"]), transpose=True)), X)


def test_another_samples_barcodes_are_not_borrowed(tmp_path):
    files = {name: value for name, value in LAYOUTS["shared features"].items() if "b.barcodes" not in name}
    adata = bcv.read(folder(tmp_path, files))
    assert (list(adata.obs_names), list(adata.var_names)) == (["1", "2", "3"], GENES)


@pytest.mark.parametrize("other", [[], ["s_1_2_matrix.mtx"]])
@pytest.mark.parametrize("has_own", [True, False])
def test_the_order_of_a_samples_numbers_counts(tmp_path, other, has_own):
    files = {"s_2_1_matrix.mtx": X.T, "s_1_2_barcodes.tsv": lines(CELLS[::-1]), "features.tsv": FEATURES}
    files |= dict.fromkeys(other, X.T) | ({"s_2_1_barcodes.tsv": lines(CELLS)} if has_own else {})
    assert list(bcv.read(folder(tmp_path, files)).obs_names) == (CELLS if has_own else ["1", "2", "3"])


@pytest.mark.parametrize("names", [("colnames.txt", "rownames.txt"), ("barcodes.txt", "genes.txt")])
@pytest.mark.parametrize("cells", [CELLS, ["a", "b", "c"]])
def test_sorted_metadata_yields_to_the_list_and_is_joined_by_name(tmp_path, names, cells):
    files = {"run_counts.mtx": X.T, names[0]: lines(cells), names[1]: lines(GENES)}
    files["run_cell_metadata.csv"] = lines(["cell,type", *(f"{cells[i]},t{i}" for i in (2, 0, 1))])
    files["run_gene_metadata.csv"] = lines(["gene,size", *(f"{gene},{GENES.index(gene)}" for gene in sorted(GENES))])
    adata = bcv.read(folder(tmp_path, files))
    assert adata.obs["type"].to_dict() == dict(zip(cells, ["t0", "t1", "t2"], strict=True))
    assert (list(adata.obs_names), list(adata.var_names), list(adata.var["size"])) == (cells, GENES, [0, 1, 2, 3])


def test_peaks_and_lists_that_do_not_fit(tmp_path):
    peaks = lines(f"chr1\t{j}00\t{j}50" for j in range(1, 5))
    folder(tmp_path, {"matrix.mtx": X.T, "barcodes.tsv": lines(CELLS), "peaks.bed": peaks})
    assert bcv.read(tmp_path).var_names[1] == "chr1:200-250"
    (tmp_path / "barcodes.tsv").write_text(lines(CELLS[:2]))
    with pytest.raises(ValueError, match=r"4 x 3, and barcodes\.tsv has 2 lines"):
        bcv.read(tmp_path)


def test_feature_type_and_genome(tmp_path):
    features = lines(f"{name}\tg\tGene Expression" for name in ("GRCh38_E1", "mm10___E2", "mm10___E3"))
    features += "CD3\td\tAntibody Capture\n"
    folder(tmp_path, {"matrix.mtx": X.T, "barcodes.tsv": lines(CELLS), "features.tsv": features})
    assert_array_equal(dense(bcv.read(tmp_path, feature_type="antibody capture")), X[:, 3:])
    assert_array_equal(dense(bcv.read(tmp_path, genome="mm10")), X[:, 1:3])
    with pytest.raises(ValueError, match='feature_type="Antibody Capture"'):
        bcv.read(tmp_path, feature_type="Peaks")


def test_an_old_10x_file_with_two_genomes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for genome, matrix in (("hg19", sparse.csr_matrix(X)), ("mm10", sparse.csr_matrix(2 * X))):
            names = {
                "barcodes": np.array(CELLS, "S"),
                "genes": np.array(GENES, "S"),
                "gene_names": np.array(GENES, "S"),
            }
            parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": [4, 3]}
            file.create_group(genome).update(names | parts)
    with pytest.raises(ValueError, match='genome="hg19" or genome="mm10"'):
        bcv.read(tmp_path / "a.h5")
    assert_array_equal(dense(bcv.read(tmp_path / "a.h5", genome="mm10")), 2 * X)


@pytest.mark.parametrize("form", ["three headers", "titled three headers", "two headers", "legacy"])
def test_qualtrics(tmp_path, form):
    names = ["StartDate", "Progress", "Duration (in seconds)", "ResponseId", "Q1", "Q2", "Q3", "Q4", "T_Page Submit"]
    rows = [["Start Date", "Progress", "Duration (in seconds)", "Response ID", "Why,\nthen?", "b", "c", "d", "Timing"]]
    if "three headers" in form:
        rows.append([f'{{"ImportId":"{name}"}}' for name in names])
    if form == "legacy":
        names[:4] = ["V1", "V2", "V3", "V4"]
    rows += [["2024-03-01 10:00:00", 100, 90 * i, f"R_{i}", *answers, 2.5] for i, answers in enumerate(X)]
    title = "Our survey\n\n" if "titled" in form else ""
    (tmp_path / "a.csv").write_bytes((title + pd.DataFrame(rows, columns=names).to_csv(index=False)).encode())
    adata = bcv.read(tmp_path / "a.csv")
    assert_array_equal(adata.X, X)
    assert (list(adata.obs_names), list(adata.obs["Duration (in seconds)"])) == (["R_0", "R_1", "R_2"], [0, 90, 180])
    assert adata.var["label"]["Q1"] == "Why,\nthen?"


def beside(*patterns):
    """Three samples, each with a column for every pattern; only the first pattern's hold the values."""
    columns = [
        pd.Series(X[j] + 9 if i == 0 else 0.5, range(4), name=each.format(j))
        for j in range(3)
        for i, each in enumerate(patterns)
    ]
    return pd.concat(columns, axis=1).set_axis(GENES)


TOOLS = {
    "Illumina": beside("S{}", "Detection Pval").rename_axis("ID_REF"),
    "GenomeStudio": beside("S{}.AVG_Signal", "S{}.BEAD_STDERR", "S{}.Detection Pval").rename_axis("ProbeID"),
    "MaxQuant": beside("LFQ intensity S{}", "Intensity S{}", "Peptides S{}")
    .assign(Score=7.5)
    .rename_axis("Protein IDs"),
    "featureCounts": beside("S{}.bam").assign(Length=900).iloc[:, [3, 0, 1, 2]].rename_axis("Geneid"),
    "featureCounts in capitals": beside("S{}").assign(LENGTH=900).iloc[:, [3, 0, 1, 2]].rename_axis("GENEID"),
    "HTSeq": beside("S{}").reindex([*GENES, "__no_feature", "__ambiguous"], fill_value=8000),
    "STAR": beside("S{}").reindex(["N_unmapped", "N_noFeature", *GENES], fill_value=8000),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_a_tools_bookkeeping_is_set_aside(tmp_path, tool):
    TOOLS[tool].to_csv(tmp_path / "a.txt", sep="\t")
    adata = bcv.read(tmp_path / "a.txt", transpose=True)
    assert_array_equal(adata.X, X + 9)
    assert list(adata.var_names) == GENES
    assert len(adata.obs.columns) + len(adata.var.columns) > 0
    assert "transpose=True" in bcv.read(tmp_path / "a.txt").uns["bcv_read"]["notes"]


@pytest.mark.parametrize("name", ["a.csv", "a.h5ad", "a.parquet"])
def test_saying_what_is_data(tmp_path, name):
    path = tmp_path / name
    if name == "a.parquet":
        pytest.importorskip("pyarrow")
    writers = {"a.csv": FRAME.to_csv, "a.h5ad": ad.AnnData(FRAME).write_h5ad, "a.parquet": FRAME.to_parquet}
    writers[name](path)
    assert_array_equal(bcv.read(path, columns="Q*").X, X[:, :3])
    assert_array_equal(bcv.read(path, annotations=["Q?", "b"]).X, X[[0, 2], 3:])
    assert_array_equal(bcv.read(path, missing=[0, "7"]).X, FRAME.replace([0, 7], np.nan))
    assert list(bcv.read(path, min_counts=9).obs_names) == ["c"]
    with pytest.raises(ValueError, match="No column is called 'Z\\*'"):
        bcv.read(path, columns=["Z*"])


def test_repeated_names_levels_and_copies(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,a,p,b,p\nx,Low,1,high,2\ny,High,3,-,4\nz,low,5,HIGH,6\n")
    adata = bcv.read(path, annotations="p", levels={"low": 0, "high": 10}, missing="-", drop_copies=True)
    assert_array_equal(adata.X, [[0, 10], [10, np.nan]])
    assert adata.obs.to_dict("list") == {"p": [1, 3], "p_2": [2, 4]}


def test_spss_and_stata_keep_codes_and_declared_gaps(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"column_labels": list("abcd"), "variable_value_labels": {"Q1": {1: "yes"}}}
    pyreadstat.write_sav(FRAME, tmp_path / "a.sav", missing_ranges={"Q1": [7]}, **labels)
    coded = FRAME.astype(object).replace(7.0, "a")
    pyreadstat.write_dta(coded, tmp_path / "a.dta", missing_user_values={"Q1": ["a"]}, **labels)
    FRAME.replace(7, np.nan).to_stata(
        tmp_path / "old.dta", write_index=False, variable_labels=dict(zip(FRAME, "abcd", strict=True))
    )
    for name in ("a.sav", "a.dta", "old.dta"):
        adata = bcv.read(tmp_path / name, row_names=False)
        assert_array_equal(adata.X, FRAME.replace(7, np.nan))
        assert list(adata.var["label"]) == list("abcd")
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:200])
        with pytest.raises(ValueError, match="Not readable as"):
            bcv.read(tmp_path / name)


def test_loom(tmp_path):
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file.update({"matrix": X.T, "row_attrs/Gene": np.array(GENES, "S"), "col_attrs/CellID": np.array(CELLS, "S")})
        file["layers/spliced"] = 2 * X.T
    adata = bcv.read(tmp_path / "a.loom")
    assert_array_equal(dense(adata), X)
    assert_array_equal(adata.layers["spliced"].toarray(), 2 * X)
    assert (list(adata.obs_names), list(adata.var_names)) == (CELLS, GENES)


def test_a_loom_of_many_genes_is_whole_and_sparse(tmp_path):
    counts = np.random.default_rng(0).poisson(0.3, (150, 4))
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file.update({"matrix": counts.astype(np.uint16), "col_attrs/CellID": np.array(list("abcd"), "S")})
    assert_array_equal(bcv.read(tmp_path / "a.loom").X.toarray(), counts.T)


@pytest.mark.parametrize("form", ["references", "fixed", "variable"])
def test_loom_labels_keep_their_letters(tmp_path, form):
    labels = ["\u03b3\u03b4 T", "\u03b1\u03b2 T", "R&D na\u00efve"]
    stored = np.array(
        [each.encode(*(("ascii", "xmlcharrefreplace") if form == "references" else ())) for each in labels]
    )
    stored = stored.astype(h5py.string_dtype()) if form == "variable" else stored
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file.update({"matrix": X.T, "row_attrs/Gene": np.array(GENES, "S"), "col_attrs/type": stored})
    assert list(bcv.read(tmp_path / "a.loom").obs["type"]) == labels


@pytest.mark.parametrize("block", [None, 512])
def test_a_modality_of_an_h5mu(tmp_path, block):
    with (
        h5py.File(path := tmp_path / "a.h5mu", "w", userblock_size=block) as file,
        ad.settings.override(allow_write_nullable_strings=True),
    ):
        ad.io.write_elem(file, "mod", {"rna": ad.AnnData(FRAME), "prot": ad.AnnData(2 * FRAME)})
        ad.io.write_elem(file, "obs", pd.DataFrame({"donor": [3, 2, 1]}, ["c", "b", "a"]))
    if block:
        path.write_bytes(b"MuData (format-version=0.1.0)".ljust(block, b"\0") + path.read_bytes()[block:])
    with pytest.raises(ValueError, match='modality="prot" or modality="rna"'):
        bcv.read(path)
    adata = bcv.read(path, modality="prot")
    assert_array_equal(adata.X, 2 * X)
    assert list(adata.obs["donor"]) == [1, 2, 3]


BAGS = {
    "ap.dat": "3 0:1 2:2 3:5\n3 1:3 2:4 3:1\n3 0:7 1:1 3:2\n",
    "docword.txt.gz": "3\n4\n9\n" + lines(f"{i + 1} {j + 1} {X[i, j]:.0f}" for i, j in np.argwhere(X)),
}


@pytest.mark.parametrize("name", BAGS)
def test_bags_of_words(tmp_path, name):
    adata = bcv.read(folder(tmp_path, {name: BAGS[name], "vocab.txt": lines(GENES)}))
    assert_array_equal(dense(adata), X)
    assert list(adata.var_names) == GENES
    with pytest.raises(ValueError, match="Line 3"):
        bcv.read(folder(tmp_path, {name: BAGS[name][:-6] if "gz" in name else BAGS[name][:-4]}))


def test_gcts_missing_value(tmp_path):
    (path := tmp_path / "a.gct").write_text("#1.3\n2\t2\t0\t1\nid\ta\tb\ndose\t-666\t10\nx\t1\t-666\ny\t3\t4\n")
    adata = bcv.read(path)
    assert_array_equal(adata.X, [[1, 3], [np.nan, 4]])
    assert_array_equal(adata.obs["dose"], [np.nan, 10])


def test_a_strict_workbook(tmp_path):
    FRAME.to_excel(usual := io.BytesIO())
    with zipfile.ZipFile(usual) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name)
            for part in (b"spreadsheetml", b"officeDocument"):
                text = text.replace(b"schemas.openxmlformats.org/%s/2006" % part, b"purl.oclc.org/ooxml/%s" % part)
            new.writestr(name, text)
    assert_array_equal(bcv.read(tmp_path / "a.xlsx").X, X)


@pytest.mark.parametrize("header", ["id,year,text", "# id,year,text"])
def test_comments_above_a_table_of_documents(tmp_path, header):
    comments = "" if header.startswith("#") else "# Exported: 2017, July\n# Source: us\n"
    (path := tmp_path / "a.csv").write_text(f'{comments}{header}\na,1,"#1 wing, lift"\nb,2,drag\n')
    assert list(bcv.text.read_corpus(path)["text"]) == ["#1 wing, lift", "drag"]


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"quoting": 2}, {"sep": " ", "na_rep": "NA"}])
def test_a_wide_table_is_read_as_a_tall_one_is(tmp_path, options):
    values = np.random.default_rng(0).normal(size=(9, 1500)).round(3) + 0.0001
    values[values > 2] = np.nan
    values[-1, -2:] = np.nan
    frame = pd.DataFrame(values.round(4)).rename(index="s{}".format, columns="g{}".format)
    frame.insert(700, "tissue", [f"t{i}" for i in range(9)])
    frame.to_csv(path := tmp_path / "a.csv", index_label="id", **options)
    adata = bcv.read(path)
    assert_array_equal(adata.X, values.round(4))
    assert list(adata.obs["tissue"]) == list(frame["tissue"])
    frame.loc["s7", "g900"] = 777777
    path.write_text(re.sub(r"777777.0", "#REF!", frame.to_csv(index_label="id", lineterminator="\n", **options)))
    with pytest.raises(ValueError, match="Line 9, column 'g900'"):
        bcv.read(path)


def test_what_is_too_large_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(content, "MAX_COLUMNS", 1000)
    monkeypatch.setattr("bcvomics.io._tables.find_separator", None)
    (tmp_path / "wide.csv").write_text(("1," * 1000 + "1\n") * 3)
    with pytest.raises(ValueError, match="1,001 columns are over"):
        bcv.read(tmp_path / "wide.csv")

    monkeypatch.setattr(content, "MAX_BYTES", 5000)
    monkeypatch.setattr("bcvomics.io._corpus.read_bytes", None)
    folder(tmp_path, {"texts/a.txt": "wing " * 600, "texts/b.txt.gz": "lift " * 600})
    with pytest.raises(ValueError, match="over the limit"):
        bcv.text.read_corpus(tmp_path / "texts")

    # Reading to the end would find that the file is cut short.
    monkeypatch.setattr(content, "MAX_BYTES", 2_000_000)
    monkeypatch.setattr(content, "_CHUNK", 100_000)
    digits = np.random.default_rng(0).integers(48, 58, 4_000_000, dtype=np.uint8).tobytes()
    packed = gzip.compress(digits, 1)
    (tmp_path / "a.csv.gz").write_bytes(packed[: len(packed) // 3].ljust(len(packed), b"\xff"))
    with pytest.raises(ValueError, match="over the limit"):
        bcv.read(tmp_path / "a.csv.gz")


def test_an_index_out_of_range_is_refused(tmp_path):
    matrix = sparse.csr_matrix(X)
    adata = ad.AnnData(matrix)
    matrix.indices[-1] = 10**6
    sparse.save_npz(tmp_path / "a.npz", matrix)
    adata.write_h5ad(tmp_path / "a.h5ad")
    for call, argument in (
        (bcv.read, tmp_path / "a.npz"),
        (bcv.read, tmp_path / "a.h5ad"),
        (bcv.pp.recipe_counts, adata),
        (bcv.text.tfidf, adata),
        (bcv.text.from_counts, matrix),
    ):
        with pytest.raises(ValueError, match=r"inde?(x|ices)"):
            call(argument)


def test_reading_notes_reach_the_result_with_their_kinds(tmp_path):
    values = np.random.default_rng(0).normal(size=(40, 2)) @ np.random.default_rng(1).normal(size=(2, 12))
    pd.DataFrame(values).add_prefix("v").assign(site="north").to_csv(tmp_path / "a.csv", index=False)
    adata = bcv.read(tmp_path / "a.csv")
    bcv.tl.rank(adata)
    assert {each.kind: each.concerns for each in bcv.tl.result(adata).notices}["annotation_columns"] == ("site",)
    del adata.uns["bcv_read"]["notices"]
    bcv.tl.rank(adata)
    assert adata.uns["bcv_read"]["notes"] in bcv.tl.result(adata).notes


@pytest.mark.parametrize(
    ("form", "stored", "shown"),
    [
        *((form, 13_797_129_600 + 86_400, "2020-01-01") for form in ("MOYR8", "QYR6", "WKYR10", "DATE9", "JDATE7")),
        *((form, 13_797_216_060, "2020-01-01 00:01:00") for form in ("DATETIME20", "DATETIME23.2", "YMDHMS16")),
        ("TIME8", 3660, "01:01:00"),
        ("MTIME5", 61, "61"),
        ("WKDAY3", 2, "2"),
        ("MONTH3", 11, "11"),
    ],
)
def test_no_spss_date_or_time_enters_the_matrix(tmp_path, form, stored, shown):
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_sav(FRAME.assign(seen=float(stored)), tmp_path / "a.sav", variable_format={"seen": form})
    adata = bcv.read(tmp_path / "a.sav", row_names=False)
    assert_array_equal(adata.X, FRAME)
    assert set(adata.obs["seen"]) == {shown}


@pytest.mark.parametrize("version", ["2.0", "2.1"])
def test_biom_keeps_the_metadata_of_each_version(tmp_path, version):
    sites, lineage = [f"site {at}" for at in range(len(CELLS))], ["k__Bacteria", "p__P"]
    with h5py.File(tmp_path / "a.biom", "w") as file:
        file.update(
            {f"sample/matrix/{name}": getattr(sparse.csr_matrix(X), name) for name in ("data", "indices", "indptr")}
        )
        file["sample/ids"], file["observation/ids"] = list(CELLS), list(GENES)
        if version == "2.0":
            file["sample/metadata"] = [json.dumps([{"city/town": site} for site in sites])]
            file["observation/metadata"] = [json.dumps([{"taxonomy": lineage}] * (len(GENES) - 1) + [None])]
        else:
            file["sample/metadata/city@@SLASH@@town"] = sites
            file["observation/metadata/taxonomy"] = [lineage] * (len(GENES) - 1) + [["", ""]]
    adata = bcv.read(tmp_path / "a.biom")
    assert_array_equal(dense(adata), X)
    assert adata.obs.to_dict("list") == {"city_town": sites}
    assert list(adata.var["taxonomy"]) == ["k__Bacteria; p__P"] * (len(GENES) - 1) + [""]
