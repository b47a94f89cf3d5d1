import gzip
import subprocess
import sys

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import io, sparse

import bcvomics as bcv
from bcvomics.io import _source as _source

X = np.array([[1.0, 0, 2], [0, 3.5, 4]])
SERIES = """!Series_title\t"A study"
!Sample_title\t"one"\t"two"
!Sample_characteristics_ch1\t"sex: F"\t"age: 41"
!Sample_characteristics_ch1\t"age: 30"\t""
!series_matrix_table_begin
"ID_REF"\t"GSM1"\t"GSM2"
10\t1\t0
11\t\t3.5
12\t2\tnull
!series_matrix_table_end
"""
GCT_13 = "#1.3\n3\t2\t1\t1\nid\tsymbol\ta\tb\ndose\tna\t1\t10\n1\tNA\t1\t0\n2\tMYC\t0\t3.5\n3\tFOS\t2\t4\n"


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def zipped(path):
    target = path.with_name(path.name + ".gz")
    target.write_bytes(gzip.compress(path.read_bytes()))
    return target


WRITERS = {
    "a.npy": lambda path: np.save(path, X),
    "a.npz": lambda path: np.savez(path, counts=X),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.coo_array(X)),
    "a.mtx": lambda path: io.mmwrite(path, sparse.coo_array(X)),
    "dense.mtx": lambda path: io.mmwrite(path, X),
    "a.h5ad": lambda path: anndata.AnnData(X).write_h5ad(path),
    "a.txt": lambda path: np.savetxt(path, X, header="a b c"),
    "a.gct": lambda path: path.write_text(GCT_13),
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_plain_gzipped_and_transposed(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert_array_equal(dense(bcv.read(path).X), X)
    assert_array_equal(dense(bcv.read(zipped(path), transpose=True).X), X.T)


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "a.txt"])
def test_half_a_file_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(ValueError, match=f"^{name}: "):
        bcv.read(path)


def test_backed(tmp_path):
    adata = anndata.AnnData(sparse.csr_matrix(X), obs={"group": ["a", "b"]}, layers={"twice": 2 * X})
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata.write_zarr(tmp_path / "a.zarr")
    on_disk = bcv.read(tmp_path / "a.h5ad", backed=True)
    assert on_disk.isbacked
    assert on_disk.uns["bcv_read"]["format"] == "h5ad"
    on_disk.file.close()
    lazy = bcv.read(tmp_path / "a.zarr", backed=True)
    assert_array_equal(lazy.X.compute().toarray(), X)
    assert_array_equal(lazy.layers["twice"].compute(), 2 * X)
    assert list(lazy.obs["group"]) == ["a", "b"]
    assert_array_equal(bcv.read(tmp_path / "a.zarr").X.toarray(), X)
    with pytest.raises(ValueError, match="backed=False"):
        bcv.read(tmp_path / "a.h5ad", backed=True, transpose=True)


def test_arrays_that_need_a_choice_or_are_no_matrix(tmp_path):
    np.savez(path := tmp_path / "a.npz", a=X, b=X[0], c=X.astype(object))
    assert_array_equal(bcv.read(path, sheet="a").X, X)
    for sheet, message in (None, "sheet="), ("b", r"shape \(3,\)"), ("c", "plain numeric array"):
        with pytest.raises(ValueError, match=message):
            bcv.read(path, sheet=sheet)


def test_series_matrix(tmp_path):
    (path := tmp_path / "series.txt").write_text(SERIES)
    adata = bcv.read(path)
    assert_array_equal(adata.X, [[1, np.nan, 2], [0, 3.5, np.nan]])
    assert adata.obs.to_dict("list") == {"title": ["one", "two"], "sex": ["F", ""], "age": [30, 41]}
    path.write_text(SERIES.rpartition("!")[0])
    with pytest.raises(ValueError, match="cut short"):
        bcv.read(path)


def test_gct_annotations_and_size(tmp_path):
    (path := tmp_path / "a.gct").write_text(GCT_13)
    adata = bcv.read(path)
    assert (list(adata.obs["dose"]), list(adata.var["symbol"])) == ([1, 10], ["NA", "MYC", "FOS"])
    path.write_text(GCT_13.replace("3\t2\t1", "4\t2\t1"))
    with pytest.raises(ValueError, match="Line 2 promises 4 rows"):
        bcv.read(path)


def test_10x_folder_with_a_prefix_and_mixed_compression(tmp_path):
    io.mmwrite(tmp_path / "GSM1_matrix.mtx", sparse.coo_array(X.T))
    (tmp_path / "GSM1_barcodes.tsv.gz").write_bytes(gzip.compress(b"AA-1\nCC-1\n"))
    features = "g1\tnan\tGene Expression\ng2\tMYC\tGene Expression\np\tCD3\tAntibody Capture\n"
    (tmp_path / "GSM1_features.tsv").write_text(features)
    adata = bcv.read(tmp_path)
    assert_array_equal(adata.X.toarray(), X[:, :2])
    assert list(adata.var_names) == ["nan", "MYC"]
    assert "Antibody Capture" in adata.uns["bcv_read"]["notes"]


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS", "MAX_COLUMNS", "MAX_LINES"])
def test_limits(tmp_path, monkeypatch, limit):
    (path := tmp_path / "a.csv").write_text(("1," * 999 + "1\n") * 600)
    monkeypatch.setattr(_source, limit, 5000 if limit == "MAX_BYTES" else 500)
    for source in path, zipped(path):
        with pytest.raises(ValueError, match="over the limit"):
            bcv.read(source)


def test_gzip_members_are_measured_together(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 500) * 9)
    monkeypatch.setattr(_source, "_CHUNK", 64)
    assert bcv.read(path).shape == (4500, 2)
    monkeypatch.setattr(_source, "MAX_BYTES", 5000)
    with pytest.raises(ValueError, match="over the limit"):
        bcv.read(path)


def test_a_wrong_path(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nothing\.csv"):
        bcv.read(tmp_path / "nothing.csv")
    with pytest.raises(ValueError, match="folder"):
        bcv.read(tmp_path)


def test_scanpy_is_not_imported():
    subprocess.run([sys.executable, "-c", "import sys, bcvomics.io; assert 'scanpy' not in sys.modules"], check=True)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("formats/10x_v1", (12, 343)),
        ("formats/10x_v3/filtered_feature_bc_matrix", (1107, 507)),
        ("formats/10x_v3/filtered_feature_bc_matrix.h5", (1107, 507)),
        ("kidney/kidney_covariates.csv.gz", (133, 3)),
        ("mixology/RNAmix_celseq2.metadata.csv.gz", (340, 18)),
        ("pbmc3k/pbmc3k_raw.h5ad", (2700, 32738)),
    ],
)
def test_real_shapes(data_dir, name, shape):
    assert bcv.read(data_dir / name).shape == shape


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("kidney/kidney1500_expr.csv.gz", {"index_col": 0}),
        ("mixology/RNAmix_celseq2.count.csv.gz", {}),
        ("testing/items_ecpe.csv.gz", {}),
        ("testing/items_pisa12_us_math.csv.gz", {}),
    ],
)
def test_real_tables_match_pandas(data_dir, name, options):
    assert_array_equal(bcv.read(data_dir / name).X, pd.read_csv(data_dir / name, **options))


@pytest.mark.parametrize(
    ("name", "first", "annotation"),
    [
        ("GSE19161_series_matrix.txt.gz", '"ID_REF"', "survival in months"),
        ("GSE51280_series_matrix.txt.gz", '"ID_REF"', "pam50_call"),
        ("GDS507.soft.gz", "ID_REF", "disease state"),
        ("all_aml_train.gct", "Name", None),
    ],
)
def test_real_expression_files_match_pandas(data_dir, tmp_path, name, first, annotation):
    path = data_dir / "formats" / name
    with (gzip.open if name.endswith("gz") else open)(path, "rt", encoding="utf-8") as file:
        skip = next(i for i, line in enumerate(file) if line.startswith(first))
    expected = pd.read_csv(path, sep="\t", skiprows=skip, comment="!", index_col=0).select_dtypes("number").T
    adata = bcv.read(path)
    assert_array_equal(adata.X, expected)
    assert list(adata.obs_names) == list(expected.index)
    assert annotation is None or adata.obs[annotation].nunique() > 1
    adata.write_h5ad(tmp_path / "a.h5ad")


def test_real_long_table_and_empty_series(data_dir):
    path = data_dir / "crops/yan.winterwheat.txt"
    adata = bcv.read(path, pivot=("gen", "env", "yield"))
    expected = pd.read_csv(path, sep="\t").pivot(index="gen", columns="env", values="yield")
    assert adata.shape == (18, 9)
    assert_array_equal(adata.X, expected.loc[adata.obs_names, adata.var_names])
    with pytest.warns(bcv.BCVWarning, match=r'pivot=\("gen", "env", "yield"\)'):
        bcv.read(path)
    with pytest.raises(ValueError, match=r"line \d+ is empty.*supplementary"):
        bcv.read(data_dir / "formats/GSE99709_series_matrix.txt.gz")
