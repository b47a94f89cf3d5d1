import hashlib
import io
import shutil
import tarfile

import numpy as np
import pooch
import pytest
from scipy import sparse
from scipy.optimize import nnls
from sklearn.decomposition import NMF

import bcvomics as bcv
from bcvomics.datasets import _classic3 as files

WORDS = {"MED": ["blood", "cells", "tumour"], "CISI": ["library", "index", "books"], "CRAN": ["wing", "shock", "drag"]}
# Every abstract of the stand-in corpus ends in the same words.
pytestmark = pytest.mark.filterwarnings("ignore:Some passages are repeated")


def pack(path, member, content, mode="w:gz"):
    path.parent.mkdir(parents=True, exist_ok=True)
    entry = tarfile.TarInfo(member)
    entry.size = len(content)
    with tarfile.open(path, mode) as archive:
        archive.addfile(entry, io.BytesIO(content))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("BCVOMICS_DATA", raising=False)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    return tmp_path / "cache" / "classic3"


@pytest.fixture
def home(server, cache, monkeypatch):
    """A small stand-in for the corpus, served from loopback."""
    rng, sources = np.random.default_rng(0), {}
    for name, source in files.COLLECTIONS.items():
        records = []
        for number in range(1, 13):
            abstract = " ".join(rng.choice([*WORDS[name], "study"], size=rng.integers(10, 40)))
            abstract += " hyphen hy-\r\nphen high-\r\nspeed"
            abstract = f"title {abstract}" if name == "CRAN" else abstract
            records.append(f".I {number}\r\n.T\r\ntitle\r\n.A\r\nauthor\r\n.W\r\n{abstract}\r\n")
        content = "".join([*records, ".I 13\r\n.T\r\n.W\r\n"]).encode()
        pack(server.root / source.path, source.member, content, "w" if name == "CISI" else "w:gz")
        sources[name] = source._replace(sha256=hashlib.sha256(content).hexdigest())
    monkeypatch.setattr(files, "COLLECTIONS", sources)
    monkeypatch.setattr(files, "HOME", server.address)
    return server


# This comes first, while the counts that the recipe's test made are still cached.
def test_the_real_corpus_is_close_to_the_papers(data_dir):
    adata = bcv.datasets.classic3()
    assert adata.obs["collection"].value_counts().to_dict() == {"MED": 1033, "CISI": 1460, "CRAN": 1400}
    assert adata.n_vars == pytest.approx(4463, rel=0.05)
    assert adata.X.nnz / np.prod(adata.shape) == pytest.approx(0.01, rel=0.15)


def test_downloads_once_and_counts_titles_and_abstracts(home, cache):
    adata = bcv.datasets.classic3()
    assert adata.obs["collection"].tolist() == [name for name in WORDS for _ in range(13)]
    assert set(adata.var_names) == {"title", "study", "hyphen", "high", "speed"}.union(*WORDS.values())
    for term in ("title", "hyphen", "high", "speed"):
        assert adata.to_df()[term].tolist() == 3 * [*[2 if term == "hyphen" else 1] * 12, 0]
    np.testing.assert_array_equal(adata.to_df()["wing"], adata.obs["text"].str.count("wing"))
    adata.X.data[:] = 0
    assert bcv.datasets.classic3().X.sum() > 0
    assert len(home.requests) == 3
    assert sorted(path.name for path in cache.iterdir()) == ["cisi.tar.gz", "cran.tar.gz", "med.tar.gz"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: pack(path, "MED.ALL", b".I 1\n.W\nother"), "checksum"),
        (lambda path: pack(path, "README", b""), "does not contain MED.ALL"),
        (lambda path: path.write_text("<html>Moved</html>"), "not a readable tar"),
        (lambda path: path.write_bytes(path.read_bytes()[:200]), "not a readable tar"),
        (lambda path: path.unlink(), "404"),
    ],
)
def test_a_bad_download_is_not_kept(home, cache, spoil, message):
    spoil(home.root / "medl" / "med.tar.gz")
    with pytest.raises(OSError, match=message):
        bcv.datasets.classic3()
    assert not list(cache.iterdir())


def test_offline_error_says_which_files_go_where(cache):
    with pytest.raises(OSError, match="BCVOMICS_DATA") as caught:
        bcv.datasets.classic3()
    assert all(part in str(caught.value) for part in (str(cache), "med.tar.gz", "cisi.tar.gz", "cran.tar.gz"))


def test_the_data_folder_is_used_and_verified_without_downloading(home, tmp_path, monkeypatch):
    monkeypatch.setenv("BCVOMICS_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"cran\.tar\.gz"):
        bcv.datasets.classic3()
    (tmp_path / "classic3").mkdir()
    for path in home.root.glob("*/*.tar.gz"):
        shutil.copy(path, tmp_path / "classic3")
    assert bcv.datasets.classic3().n_obs == 39
    pack(tmp_path / "classic3" / "med.tar.gz", "MED.ALL", b"other")
    with pytest.raises(ValueError, match="checksum"):
        bcv.datasets.classic3()
    assert not home.requests


def test_synthetic_mean_follows_section_8(home):
    real, adata = bcv.datasets.classic3(), bcv.datasets.classic3_synthetic()
    X = real.X.toarray().astype(float)
    parts = [X * (real.obs["collection"] == name).to_numpy()[:, None] for name in WORDS]
    W = np.hstack([NMF(1, init="random", random_state=0, tol=1e-10).fit_transform(part) for part in parts])
    signal = W @ np.column_stack([nnls(W, column)[0] for column in X.T])
    np.testing.assert_allclose(adata.obsm["true_scores"] @ adata.varm["true_loadings"].T, signal, atol=1e-6)
    assert adata.uns["background"] == pytest.approx(signal.mean())


def test_synthetic_counts_are_poisson_about_the_mean(home):
    draws = [bcv.datasets.classic3_synthetic(seed) for seed in range(40)]
    adata = draws[0]
    assert sparse.issparse(adata.X)
    assert (bcv.datasets.classic3_synthetic(0).X != adata.X).nnz == 0
    mean = adata.obsm["true_scores"] @ adata.varm["true_loadings"].T + adata.uns["background"]
    z = (np.array([draw.X.toarray() for draw in draws]) - mean) / np.sqrt(mean)
    assert z.var() == pytest.approx(1, abs=0.05)
    assert np.abs(z.mean(axis=0)).max() * np.sqrt(len(draws)) < 4.5
    # Fixed document lengths would give the right means but too little spread in the totals.
    totals = (z * np.sqrt(mean)).sum(axis=2) / np.sqrt(mean.sum(axis=1))
    assert totals.var() == pytest.approx(1, abs=0.15)
