"""An output holds all that its input did, or is not written at all."""

import os
import shutil
import signal
import subprocess
import sys
import warnings

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bcvomics as bcv
from bcvomics.cli import main
from bcvomics.io.output import write_h5ad

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and file size limits")


def every_slot(container=sparse.csr_matrix, n=60):
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.gamma(1, 2, (n, 2)) @ rng.gamma(1, 2, (2, 20))).astype(np.float32)
    obs = pd.DataFrame(
        {"type": pd.Categorical(rng.choice(["B", "T"], n)), "depth": X.sum(axis=1)}, [f"c{i}" for i in range(n)]
    )
    var = pd.DataFrame({"kind": pd.Categorical(["a", "b"] * 10)}, [f"g{j}" for j in range(20)])
    adata = ad.AnnData(container(np.log1p(X)), obs, var, uns={"note": "kept", "nested": {"values": np.arange(3)}})
    adata.layers["counts"] = container(X)
    adata.obsm.update({"X_umap": rng.normal(size=(n, 2)), "table": obs.copy()})
    adata.varm["PCs"], adata.varp["near"] = rng.normal(size=(20, 2)), np.eye(20)
    adata.obsp["distances"] = sparse.eye(n, format="csr")
    adata.raw = ad.AnnData(container(X[:, :15]), var=var[:15], varm={"weights": np.ones((15, 2))})
    return adata


def contents(value, path=""):
    """Every array, column and scalar in an object, by its path."""
    if isinstance(value, ad.AnnData | ad.Raw):
        slots = ("X", "obs", "var", "obsm", "varm", "obsp", "varp", "layers", "uns", "raw")
        value = {slot: getattr(value, slot) for slot in slots if getattr(value, slot, None) is not None}
    if isinstance(value, pd.DataFrame):
        value = {"(index)": value.index, **dict(value.items())}
    if hasattr(value, "keys") and not isinstance(value, pd.Series):
        return {key: each for name in value.keys() for key, each in contents(value[name], f"{path}/{name}").items()}  # noqa: SIM118
    return {path: (value.toarray() if sparse.issparse(value) else np.asarray(value)).tolist()}


def assert_holds(path, before):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ad.OldFormatWarning)
        after = contents(ad.read_h5ad(path))
    assert [key for key, value in before.items() if after.get(key) != value] == []


@pytest.fixture(scope="module", params=[sparse.csr_matrix, sparse.csc_matrix, np.asarray])
def stored(request, tmp_path_factory):
    """An object, and the folder that has it in both formats. Zarr is slow to write."""
    adata, folder = every_slot(request.param), tmp_path_factory.mktemp("stored")
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_zarr(folder / "in.zarr")
        adata.write_h5ad(folder / "in.h5ad")
    return adata, folder


@pytest.mark.parametrize("backed", ["--backed", "--no-backed"])
@pytest.mark.parametrize("target", ["h5ad", "zarr", "overwrite"])
def test_every_slot_is_kept(tmp_path, stored, backed, target):
    adata, folder = stored
    source = folder / "in.zarr" if target == "zarr" else shutil.copy(folder / "in.h5ad", tmp_path)
    output = source if target == "overwrite" else tmp_path / "out.h5ad"
    assert main(["rank", str(source), backed, "-o", str(output), "--overwrite", "--n-jobs", "1"]) == 0
    assert_holds(output, contents(adata))
    assert ad.read_h5ad(output).uns["bcv"]["rank"] > 0


def write_as_anndata_0_6(path, adata):
    """Tables were record arrays, with their labels and the graph in .uns, and .raw was flat."""
    with h5py.File(path, "w") as file:
        file["X"] = adata.X.toarray()
        for key, matrix in (("raw.X", adata.raw.X), ("uns/neighbors/distances", adata.obsp["distances"])):
            group = file.create_group(key)
            group.update({"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr})
            group.attrs.update({"h5sparse_format": "csr", "h5sparse_shape": matrix.shape})
        file["obs"] = np.rec.fromarrays(
            [np.array(adata.obs_names, "S9"), adata.obs["type"].cat.codes], names="index,type"
        )
        file["uns/type_categories"] = np.array(["B", "T"], "S1")
        for key, names in (("var", adata.var_names), ("raw.var", adata.raw.var_names)):
            file[key] = np.rec.fromarrays([np.array(names, "S9")], names="index")
        file["obsm"] = np.array([(row,) for row in adata.obsm["X_umap"]], [("X_umap", "f8", (2,))])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("backed", ["--backed", "--no-backed"])
def test_a_file_from_before_anndata_0_7_keeps_its_labels_and_graph(tmp_path, backed):
    write_as_anndata_0_6(path := tmp_path / "old.h5ad", every_slot())
    before = contents(ad.read_h5ad(path))
    assert {"/obsp/distances", "/raw/X"} <= set(before)
    assert set(before["/obs/type"]) == {"B", "T"}
    assert main(["rank", str(path), backed, "-o", str(path), "--overwrite"]) == 0
    assert_holds(path, before)


def test_what_a_backed_run_adds_is_written(tmp_path):
    every_slot().write_h5ad(path := tmp_path / "in.h5ad")
    adata = bcv.read(path, backed=True)
    bcv.tl.rank(adata)
    bcv.tl.factorize(adata)
    adata.obs["theme"] = pd.Categorical(["x", "y"] * 30)
    added = contents({slot: getattr(adata, slot) for slot in ("obs", "var", "obsm", "varm")})
    assert {"/obsm/X_bcv", "/varm/bcv_loadings", "/var/bcv_mean"} <= set(added)
    write_h5ad(adata, tmp_path / "out.h5ad")
    assert_holds(tmp_path / "out.h5ad", contents(every_slot()) | added)


@pytest.mark.parametrize("backed", ["--backed", "--no-backed"])
def test_seuratdisks_index_column_is_written_under_another_name(tmp_path, capsys, backed):
    adata = every_slot()
    adata.raw = ad.AnnData(adata.X, var=pd.DataFrame({"features": adata.var_names}))
    adata.write_h5ad(path := tmp_path / "in.h5ad")
    with h5py.File(path, "r+") as file:
        del file["raw/var/_index"]
        file["raw/var"].move("features", "_index")
        file["raw/var"].attrs["column-order"] = ["_index"]
    assert main(["rank", str(path), backed, "-o", str(tmp_path / "out.h5ad")]) == 0
    assert list(ad.read_h5ad(tmp_path / "out.h5ad").raw.var["index"]) == list(adata.var_names)
    assert "is now 'index'" in capsys.readouterr().err


FULL_DISK = """
import resource, sys
import bcvomics as bcv
from bcvomics.io.output import write_h5ad
from pathlib import Path

folder, full = Path(sys.argv[1]), int(sys.argv[2])
for name, backed in (("in.h5ad", False), ("in.h5ad", True), ("in.zarr", True)):
    adata = bcv.read(folder / name, backed=backed)
    adata.obsm["more"] = adata.obsm["X_umap"].repeat(200, axis=1)
    for share in (0, 0.02, 0.3, 0.6, 0.9):
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * (full + adata.obsm["more"].nbytes)), -1))
        try:
            write_h5ad(adata, folder / "out.h5ad")
        except OSError as error:
            print(error)
        resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
"""


@posix_only
def test_a_full_disk_gives_an_error_and_changes_nothing(tmp_path):
    with ad.settings.override(allow_write_nullable_strings=True):
        every_slot(n=500).write_h5ad(path := tmp_path / "in.h5ad")
        every_slot(n=500).write_zarr(tmp_path / "in.zarr")
    shutil.copy(path, tmp_path / "out.h5ad")
    command = [sys.executable, "-c", FULL_DISK, str(tmp_path), str(path.stat().st_size)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("There is no room for") == 15
    assert sorted(file.name for file in tmp_path.iterdir()) == ["in.h5ad", "in.zarr", "out.h5ad"]
    assert (tmp_path / "out.h5ad").read_bytes() == path.read_bytes()


SIGNALS = [signal.SIGTERM, signal.SIGINT]
SIGNALLED = """
import os, signal, sys, anndata, numpy
from pathlib import Path
from bcvomics.io.output import write_h5ad

signal.signal(signal.SIGINT, signal.default_int_handler)
write = anndata.io.write_elem
anndata.io.write_elem = lambda *slot: (write(*slot), os.kill(os.getpid(), int(number)))
for number in sys.argv[2:]:
    if not (child := os.fork()):
        write_h5ad(anndata.AnnData(numpy.eye(9)), Path(sys.argv[1], number, "out.h5ad"))
        sys.exit()
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.fixture(scope="module")
def signalled(tmp_path_factory):
    """For each signal, the exit status of a writer that got it, and its folder. The writers share one slow start."""
    root = tmp_path_factory.mktemp("signalled")
    folders = [root / str(int(number)) for number in SIGNALS]
    for folder in folders:
        folder.mkdir()
        (folder / "out.h5ad").write_text("old")
    command = [sys.executable, "-c", SIGNALLED, str(root), *(folder.name for folder in folders)]
    statuses = map(int, subprocess.run(command, capture_output=True, check=True).stdout.split())
    return dict(zip(SIGNALS, zip(statuses, folders, strict=True), strict=True))


@posix_only
@pytest.mark.parametrize("number", SIGNALS)
def test_a_signal_leaves_no_draft(signalled, number):
    status, folder = signalled[number]
    assert status == -number
    assert [file.read_text() for file in folder.iterdir()] == ["old"]
