"""Backed files, zarr stores and Dask arrays."""

import _thread
import hashlib
import os
import signal
import sys
import threading
from functools import cache

import anndata as ad
import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster, get_task_stream
from reference import planted_counts
from scipy import sparse

import bcvomics as bcv
from bcvomics.core.matrix.readers import DiskReader, open_reader
from bcvomics.core.matrix.source import Source
from bcvomics.core.prepare import whitening
from bcvomics.core.runtime.workers import Workers

pytestmark = [pytest.mark.usefixtures("small_blocks"), pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")]

COUNTS = planted_counts((900, 48), 3).astype(np.float32)
MASK = np.arange(48) % 6 > 0
RUNS = {
    "defaults": {},
    "folds": {"model": "svd", "folds": (3, 2), "n_repeats": 2, "residual": "II"},
    "many folds": {"folds": (12, 2), "mask_var": MASK},
    "whitened": {"whiten": True, "mask_var": MASK},
    "rotated": {"rotate": True, "layer": "logged"},
    "nmf": {"model": "nmf", "n_repeats": 3, "whiten": True},
    "kl": {"model": "nmf", "n_repeats": 2, "loss": "kl"},
}


def in_memory(container=np.asarray):
    return ad.AnnData(container(COUNTS), layers={"logged": container(np.log1p(COUNTS))})


def as_dask(chunks, block=None):
    def container(X):
        array = da.from_array(X, chunks=chunks)
        return array if block is None else array.map_blocks(block, meta=block(np.zeros((0, 0), X.dtype)))

    return in_memory(container)


def backed(folder, container):
    in_memory(container).write_h5ad(folder / "data.h5ad")
    return ad.read_h5ad(folder / "data.h5ad", backed="r")


def in_zarr(folder, container, how):
    in_memory(container).write_zarr(folder / "data.zarr")
    if how == "lazy":
        return ad.experimental.read_lazy(folder / "data.zarr")
    group = zarr.open_group(folder / "data.zarr", mode="r")
    opened = (lambda element: element) if container is np.asarray else ad.io.sparse_dataset
    return ad.AnnData(opened(group["X"]), layers={"logged": np.log1p(COUNTS)})


FORMS = {
    "backed dense": lambda folder: backed(folder, np.asarray),
    "backed csr": lambda folder: backed(folder, sparse.csr_matrix),
    "backed csc": lambda folder: backed(folder, sparse.csc_matrix),
    "zarr dense": lambda folder: in_zarr(folder, np.asarray, "open"),
    "zarr csr": lambda folder: in_zarr(folder, sparse.csr_matrix, "open"),
    "lazy csr": lambda folder: in_zarr(folder, sparse.csr_matrix, "lazy"),
    "lazy csc": lambda folder: in_zarr(folder, sparse.csc_matrix, "lazy"),
    "dask tiles": lambda folder: as_dask((77, 13)),
    "dask whole": lambda folder: as_dask(-1),
    "dask uneven": lambda folder: as_dask(((1, 0, 399, 500), -1), sparse.csr_matrix),
    "dask sparse tiles": lambda folder: as_dask((250, 20), sparse.csr_array),
    "dask columns": lambda folder: as_dask((-1, 10), sparse.csc_matrix),
}


def curve(adata, **options):
    bcv.tl.rank(adata, **{"max_rank": 5, **options})
    return adata.uns["bcv"]["holdout_error"]


@pytest.fixture(autouse=True)
def _small_whitening_sample(monkeypatch):
    monkeypatch.setattr(whitening, "sample_size", lambda shape: min(shape[0], 400))


@cache
def in_memory_curve(run):
    """Called from inside a test, so that the small blocks and the small sample apply."""
    return curve(in_memory(), **RUNS[run])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_in_memory_curve(form, tmp_path):
    adata = FORMS[form](tmp_path)
    for name, options in RUNS.items():
        np.testing.assert_allclose(curve(adata, **options), in_memory_curve(name), rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("form", ["backed csr", "lazy csr"])
@pytest.mark.parametrize("model", ["pca", "nmf"])
def test_factors_are_the_in_memory_ones(form, model, tmp_path):
    objects = FORMS[form](tmp_path), in_memory()
    for adata in objects:
        bcv.tl.rank(adata, model, max_rank=5, whiten=True, n_repeats=2)
        bcv.tl.factorize(adata)
    np.testing.assert_allclose(*(adata.obsm["X_bcv"] for adata in objects), atol=1e-6)


def test_a_wide_matrix_is_loaded():
    np.testing.assert_allclose(*(bcv.cross_validate(X).error for X in (da.from_array(COUNTS.T, 20), COUNTS.T)))


def counted(X, chunks):
    """A Dask array, and the list to which it adds the height of each chunk that is read."""
    reads = []
    array = da.from_array(X, chunks=chunks).map_blocks(lambda x: reads.append(len(x)) or x, meta=X[:0])
    return array, reads


@pytest.mark.parametrize(
    ("options", "passes"),
    [
        ({}, 2),
        ({"folds": (5, 5), "n_repeats": 3, "max_rank": 20}, 2),
        ({"rotate": True}, 2),
        ({"whiten": True}, 3),
        ({"model": "nmf", "max_rank": 6, "n_repeats": 5}, 3),
    ],
)
def test_the_number_of_passes_is_fixed(options, passes):
    array, reads = counted(COUNTS, (100, -1))
    bcv.cross_validate(array, **options)
    assert sum(reads) == passes * len(COUNTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"GB of memory, and the limit here is 2\.00 GB.*mask_var"),
        ({"model": "nmf", "folds": (2, 2)}, 'folds="auto"'),
        ({"folds": "speckled"}, "cannot run out of core"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_reading(monkeypatch, options, message):
    def unreadable(block):
        pytest.fail("the data was read")

    monkeypatch.setenv("BCVOMICS_MEMORY_GB", "2")
    atlas = da.empty((1_000_000, 30_000), chunks=(50_000, -1))
    atlas = atlas.map_blocks(unreadable, meta=sparse.csr_array((0, 0)), dtype=float)
    with pytest.raises(ValueError, match=message):
        bcv.cross_validate(atlas, **options)


@pytest.mark.parametrize("model", ["pca", "nmf"])
def test_a_few_gaps_out_of_core_give_the_in_memory_curve(model):
    X = np.where(COUNTS == 9, np.nan, COUNTS)
    curves = (bcv.cross_validate(each, model, max_rank=4, n_repeats=2).error for each in (da.from_array(X, 200), X))
    np.testing.assert_allclose(*curves, rtol=1e-7)


CUTS_AN_OPEN_FILE = pytest.mark.skipif(sys.platform == "win32", reason="Windows locks an open HDF5 file")


@CUTS_AN_OPEN_FILE
@pytest.mark.parametrize("form", ["backed dense", "backed csr", "backed csc"])
def test_a_truncated_file_gives_a_clear_error(form, tmp_path):
    adata = FORMS[form](tmp_path)
    os.truncate(adata.filename, 30_000)
    with pytest.raises(OSError, match="truncated"):
        bcv.tl.rank(adata)
    assert "bcv" not in adata.uns


@CUTS_AN_OPEN_FILE
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_a_file_that_lost_only_the_end_of_its_matrix_is_not_read_as_zeros(container, tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        ad.io.write_elem(file, "X", container(COUNTS))
    with h5py.File(tmp_path / "data.h5") as file:
        matrix = file["X"] if container is np.asarray else ad.io.sparse_dataset(file["X"])
        os.truncate(file.filename, os.path.getsize(file.filename) - 5000)
        with pytest.raises(OSError, match="truncated"):
            bcv.cross_validate(matrix)


def test_a_truncated_zarr_chunk_gives_a_clear_error(tmp_path):
    adata = FORMS["lazy csr"](tmp_path)
    os.truncate(
        max((path for path in (tmp_path / "data.zarr/X/data").rglob("*") if path.is_file()), key=os.path.getsize), 40
    )
    with pytest.raises(OSError, match="truncated"):
        bcv.tl.rank(adata)
    assert "bcv" not in adata.uns


def test_indices_out_of_range_are_caught_before_the_kernels(tmp_path):
    in_memory(sparse.csr_matrix).write_zarr(tmp_path / "data.zarr")
    group = zarr.open_group(tmp_path / "data.zarr", mode="r+", use_consolidated=False)
    group["X/indices"][5] = 10**6
    with pytest.raises(OSError, match="damaged"):
        bcv.cross_validate(ad.io.sparse_dataset(group["X"]))


def test_ctrl_c_leaves_the_object_and_the_file_as_they_were(monkeypatch, request, tmp_path):
    # A background job ignores Ctrl-C unless told otherwise.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    adata = FORMS["backed csr"](tmp_path)
    before, digest = curve(adata), hashlib.sha256(adata.filename.read_bytes()).digest()
    read, threads = DiskReader.read, threading.active_count()

    def interrupted(self, start, stop):
        if stop == len(COUNTS):
            _thread.interrupt_main()
        return read(self, start, stop)

    with monkeypatch.context() as patch:
        patch.setattr(DiskReader, "read", interrupted)
        with pytest.raises(KeyboardInterrupt):
            bcv.tl.rank(adata, random_state=1)
    assert adata.uns["bcv"]["holdout_error"] is before
    assert hashlib.sha256(adata.filename.read_bytes()).digest() == digest
    assert threading.active_count() <= threads
    np.testing.assert_array_equal(curve(adata), before)


def test_backed_views_and_copies_are_refused_at_once(tmp_path):
    adata = FORMS["backed csr"](tmp_path)
    with pytest.raises(ValueError, match="cannot be copied"):
        bcv.tl.rank(adata, copy=True)
    with pytest.raises(ValueError, match="view of a backed"):
        bcv.tl.rank(adata[:50])


def test_the_active_scheduler_is_used():
    graphs = []
    with dask.config.set(scheduler=lambda graph, keys, **_: graphs.append(graph) or dask.get(graph, keys)):
        bcv.cross_validate(da.from_array(COUNTS, 100))
    assert len(graphs) == 2


def test_a_cluster_gives_the_same_curve_even_when_a_worker_dies(tmp_path):
    expected = {name: in_memory_curve(name) for name in ("whitened", "nmf")}
    marker = tmp_path / "died"

    def dies_once(block, block_id=None):
        if block_id[0] == 6 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    address = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **address) as cluster, Client(cluster):
        with get_task_stream() as stream:
            np.testing.assert_allclose(curve(in_memory(), **RUNS["nmf"]), expected["nmf"], rtol=1e-7)
        assert sum("fit_holdout" in str(task["key"]) for task in stream.data) == 3
        np.testing.assert_allclose(curve(as_dask((100, -1)), **RUNS["nmf"]), expected["nmf"], rtol=1e-7)

        fragile = ad.AnnData(da.from_array(COUNTS, (100, -1)).map_blocks(dies_once, meta=COUNTS[:0]))
        np.testing.assert_allclose(curve(fragile, **RUNS["whitened"]), expected["whitened"], rtol=1e-7)
        assert marker.exists()


def in_a_task(model, chunks):
    X = COUNTS if chunks is None else da.from_array(COUNTS, chunks)
    return bcv.cross_validate(X, model, max_rank=4, n_repeats=2).error


def test_a_run_inside_a_task_does_not_wait_for_its_own_thread(tmp_path):
    address = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "local_directory": tmp_path}
    expected = {model: in_a_task(model, None) for model in ("pca", "nmf", "kmeans", "sdd")}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **address) as cluster,
        Client(cluster) as client,
    ):
        for model, error in expected.items():
            for chunks in (None, 300):
                found = client.submit(lambda *each: in_a_task(*each), model, chunks).result(timeout=120)
                np.testing.assert_allclose(found, error, rtol=1e-7)


@pytest.mark.parametrize("chunks", [(100, -1), (77, 13), -1])
def test_masked_chunks_keep_their_mask(chunks):
    hidden = np.random.default_rng(0).random(COUNTS.shape) < 0.02
    masked = np.ma.masked_array(np.where(hidden, 1e6, COUNTS), hidden)
    reader = open_reader(da.from_array(masked, chunks))
    np.testing.assert_array_equal(Source(reader).whole(Workers()), np.where(hidden, np.nan, COUNTS))


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyError, PermissionError])
def test_an_error_in_the_users_own_task_is_not_called_a_damaged_file(kind):
    def broken(block):
        raise kind("my own mistake")

    with pytest.raises(kind, match="my own mistake") as caught:
        bcv.cross_validate(da.from_array(COUNTS, 100).map_blocks(broken, meta=COUNTS[:0]))
    assert "damaged" not in str(caught.value)
