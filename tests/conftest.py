import os
import sys
from io import BytesIO
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # Each core already runs a test, so n_jobs=None means one thread. The tests of threads ask for their own number.
    os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")


def _folder(variable, what):
    value = os.environ.get(variable)
    if not value or not Path(value).is_dir():
        pytest.skip(f"set {variable} to the folder with {what}")
    return Path(value)


@pytest.fixture(scope="session")
def data_dir():
    return _folder("BCVOMICS_DATA", "the real data sets")


@pytest.fixture(scope="session")
def cases_dir():
    return _folder("BCVOMICS_CASES", "the small files that go wrong")


@pytest.fixture(scope="session")
def reference_dir():
    return _folder("BCVOMICS_REFERENCE", "the values from R's bcv") / "r_bcv"


@pytest.fixture(params=["direct", "gram", "blocks", "krylov", "lanczos"])
def route(request, monkeypatch):
    """Send PCA and the SVD down each of their routes, whatever the matrix's size."""
    from bcvomics.core.linalg import eigen
    from bcvomics.core.models.svd import model as svd

    monkeypatch.setattr(
        svd, "_route_for", lambda source: request.param if request.param in ("direct", "gram") else "blocks"
    )
    monkeypatch.setattr(svd, "_MOST_CELLS_RESCORED", 0)
    if request.param == "krylov":
        monkeypatch.setattr(eigen, "solves_exactly", lambda side, k: False)
        monkeypatch.setattr(eigen, "suits_lanczos", lambda n, k: False)
    if request.param == "lanczos":
        monkeypatch.setattr(eigen, "suits_lanczos", lambda n, k: k > 0)
    return request.param


@pytest.fixture
def small_blocks(monkeypatch):
    """Make even a small matrix be read in many blocks."""
    from bcvomics.core.matrix import readers

    monkeypatch.setattr(readers, "SPARSE_BLOCK_ENTRIES", 3000)
    monkeypatch.setattr(readers, "DENSE_BLOCK_CELLS", 5000)
    monkeypatch.setattr(readers, "SPARSE_BLOCK_CELLS", 9000)


@pytest.fixture
def unrendered(monkeypatch):
    """For tests of a page's words. Its plots are still made, but not turned into pixels, which takes far longer."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)


@pytest.fixture
def sketched(monkeypatch):
    """A page's plots are drawn, so one that cannot be still fails, but with no layout and no pixels."""
    from matplotlib.figure import Figure

    save = Figure.savefig

    def sketch(figure, file, **options):
        if not isinstance(file, BytesIO):
            return save(figure, file, **options)
        figure.set_layout_engine("none")
        figure.draw_without_rendering()

    monkeypatch.setattr(Figure, "savefig", sketch)


@pytest.fixture(scope="session")
def pbmc(data_dir):
    """PBMC 3k after scanpy's usual steps. Copy it before changing it."""
    import anndata as ad
    import scanpy as sc

    adata = ad.read_h5ad(data_dir / "pbmc3k" / "pbmc3k_raw.h5ad")
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, flavor="seurat")
    return adata


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """Threaded BLAS makes the many small reference computations far slower on a busy machine."""
    from bcvomics.core.runtime.workers import one_blas_thread

    with one_blas_thread():
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
