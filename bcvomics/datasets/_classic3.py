"""The CLASSIC3 corpus, and the Poisson corpus that section 8 of Owen and Perry (2009) models on it."""

import hashlib
import os
import re
import tarfile
import warnings
import zlib
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse.linalg import svds

from ..core.notices import BCVWarning, logger
from ..io._documents import parse_smart
from ..io.output import atomic_path
from ..text import vectorize

HOME = "http://ir.dcs.gla.ac.uk/resources/test_collections/"


class Collection(NamedTuple):
    """One collection's archive, and the file in it that holds the documents."""

    path: str
    member: str
    sha256: str

    @property
    def archive(self) -> str:
        """The archive's file name."""
        return PurePosixPath(self.path).name


# The hashes are the members', because the same documents circulate in differently packed archives.
COLLECTIONS = {
    "MED": Collection("medl/med.tar.gz", "MED.ALL", "fdcd99cf7fc6c45707c9b5bef7daac739f06c4063ebcad9b5cccf2f939fa4236"),
    "CISI": Collection(
        "cisi/cisi.tar.gz", "CISI.ALL", "df5af339fa4623ef33e315f39f3e13c050d17535c18360c727bf3c96ce60ba40"
    ),
    "CRAN": Collection(
        "cran/cran.tar.gz", "cran.all.1400", "b234544b6ceccd131520df4a3cb6d42aee6576eb577933d047e722bbfe7b0b09"
    ),
}


def classic3() -> AnnData:
    """The CLASSIC3 corpus: 3893 abstracts on medicine (MED), information science (CISI) and aeronautics (CRAN).

    The first call downloads Cornell's three SMART collections from the Glasgow IR group to the user's cache folder.
    If the environment variable ``BCVOMICS_DATA`` is set, ``classic3/med.tar.gz``, ``cisi.tar.gz`` and
    ``cran.tar.gz`` in that folder are used and nothing is downloaded.

    Each document is a title and abstract, with words that were hyphenated at a line end rejoined. CRAN-471 and
    CRAN-995 are empty in the source, and are rows of zeros. The counts are those of
    ``bcvomics.text.vectorize(text, min_df=4)``. Owen and Perry (2009) do not give their recipe, so the vocabulary is
    close to their 4463 terms but not the same.

    Returns
    -------
    AnnData
        Documents x terms, with sparse counts in ``.X`` and ``layers["counts"]``, ``obs["collection"]`` and the raw
        text in ``obs["text"]``.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.classic3()  # doctest: +SKIP
    >>> unstemmed = bcv.text.vectorize(adata.obs, stemmer=None)  # doctest: +SKIP
    """
    return _count(tuple(read_collections().items())).copy()


def classic3_synthetic(random_state: int | np.random.Generator | None = 0) -> AnnData:
    """Poisson counts with three topics, modelled on :func:`classic3` as in section 8 of Owen and Perry (2009).

    The mean is ``W @ H`` plus a background equal to the average entry of ``W @ H``. Each column of W is the document
    factor of one collection's rank-1 NMF, and H is the non-negative least squares fit of the real counts to W. The
    real corpus is needed, and is found as in :func:`classic3`.

    Parameters
    ----------
    random_state
        Seed or generator for the draw. The mean does not depend on it.

    Returns
    -------
    AnnData
        Documents x terms, with sparse counts in ``.X`` and ``obs["collection"]``. The mean of ``.X`` is
        ``obsm["true_scores"] @ varm["true_loadings"].T + uns["background"]``.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.classic3_synthetic(random_state=1)  # doctest: +SKIP
    >>> mean = adata.obsm["true_scores"] @ adata.varm["true_loadings"].T + adata.uns["background"]  # doctest: +SKIP
    """
    rng = np.random.default_rng(random_state)
    real = classic3()
    scores, loadings = _topics(sparse.csr_matrix(real.X, dtype=np.float64), real.obs["collection"])
    background = float(scores.mean(axis=0) @ loadings.mean(axis=0))
    counts = _poisson(
        np.column_stack([scores, np.full(real.n_obs, background)]),
        np.column_stack([loadings, np.ones(real.n_vars)]),
        rng,
    )
    adata = AnnData(counts, obs=real.obs[["collection"]].copy(), var=real.var[["stem"]].copy())
    adata.obsm["true_scores"], adata.varm["true_loadings"] = scores, loadings
    adata.uns["background"] = background
    return adata


@lru_cache(maxsize=1)
def _count(collections: tuple[tuple[str, str], ...]) -> AnnData:
    known = {word for _, content in collections for word in re.findall("[a-z]+", content.lower())}
    rows = {}
    for name, content in collections:
        # CRAN's abstracts begin with their titles.
        wanted = "W" if name == "CRAN" else "TW"
        for number, fields in parse_smart(content).items():
            rows[f"{name}-{number}"] = (name, _unwrap("\n".join(fields.get(field, "") for field in wanted), known))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["collection", "text"])
    table["collection"] = pd.Categorical(table["collection"], categories=[name for name, _ in collections])
    with warnings.catch_warnings():
        # The empty records belong to the corpus, and the user has nothing to mend.
        warnings.filterwarnings("ignore", ".* documents have no terms", BCVWarning)
        adata = vectorize(table, min_df=4)
    adata.obs["text"] = table["text"]
    return adata


def _unwrap(text: str, known: set[str]) -> str:
    """Text on one line. A break after a hyphen is closed up if that gives a known word, so compounds stay apart."""

    def rejoin(match: re.Match[str]) -> str:
        word = match[1] + match[2]
        return word if word.lower() in known else match[0]

    return re.sub(r"\b([A-Za-z]+)- ([a-z]+)", rejoin, " ".join(text.split()))


def _topics(counts: sparse.csr_matrix, collection: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """W and H transposed, with the columns of W at unit length."""
    scores = np.zeros((counts.shape[0], len(collection.cat.categories)))
    for topic, name in enumerate(collection.cat.categories):
        rows = (collection == name).to_numpy()
        block = counts[rows]
        # The leading singular pair of a non-negative matrix has one sign, and so is its best rank-1 NMF.
        scores[rows, topic] = np.abs(svds(block, k=1, v0=np.ones(min(block.shape)))[0][:, 0])
    # No document is in two collections, so W is orthonormal and least squares gives W'X, which is non-negative.
    return scores, counts.T @ scores


def _poisson(left: np.ndarray, right: np.ndarray, rng: np.random.Generator) -> sparse.csr_matrix:
    """Independent Poisson counts with mean ``left @ right.T``, at a cost set by their total and not by the shape."""
    rows, columns = [], []
    # Poisson counts add over components; given a row's total, its words fall independently on the columns.
    for row_weight, column_weight in zip(left.T, right.T, strict=True):
        total = column_weight.sum()
        rows.append(np.repeat(np.arange(len(left)), rng.poisson(row_weight * total)))
        columns.append(rng.choice(len(right), size=rows[-1].size, p=column_weight / total))
    cells = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_matrix((np.ones(cells[0].size, dtype=np.float32), cells), shape=(len(left), len(right)))


def read_collections() -> dict[str, str]:
    """The verified SMART text of each collection, from ``BCVOMICS_DATA`` if that is set, else through the cache."""
    import pooch

    root = os.environ.get("BCVOMICS_DATA")
    folder = Path(root or pooch.os_cache("bcvomics")).expanduser() / "classic3"
    missing = [collection for collection in COLLECTIONS.values() if not (folder / collection.archive).is_file()]
    if root and missing:
        raise FileNotFoundError(f"BCVOMICS_DATA is set, so CLASSIC3 is not downloaded. {_by_hand(missing, folder)}")
    for position, collection in enumerate(missing):
        try:
            _download(collection, folder)
        except (OSError, ValueError) as error:
            raise OSError(
                f"Could not download CLASSIC3: {error}\n{_by_hand(missing[position:], folder)}\n"
                "Or set BCVOMICS_DATA to a folder that has all three archives in classic3/."
            ) from error

    texts = {}
    for name, collection in COLLECTIONS.items():
        try:
            texts[name] = _verified_member(folder / collection.archive, collection)
        except ValueError as error:
            raise ValueError(f"{error} Delete it. {_by_hand([collection], folder)}") from error
    return texts


def _download(collection: Collection, folder: Path) -> None:
    import pooch

    logger.info("Downloading %s to %s", HOME + collection.path, folder)
    folder.mkdir(parents=True, exist_ok=True)
    # Only a verified archive gets its real name, so an interrupted or wrong download is never taken for a cached one.
    with atomic_path(folder / collection.archive) as draft:
        pooch.HTTPDownloader(timeout=30)(HOME + collection.path, str(draft), None)
        _verified_member(draft, collection)


def _verified_member(path: Path, collection: Collection) -> str:
    content = None
    try:
        with tarfile.open(path) as archive:
            for entry in archive:
                if PurePosixPath(entry.name).name == collection.member and (stream := archive.extractfile(entry)):
                    content = stream.read()
                    break
    except (tarfile.TarError, EOFError, zlib.error, OSError) as error:
        raise ValueError(f"{collection.archive} is not a readable tar archive.") from error
    if content is None:
        raise ValueError(f"{collection.archive} does not contain {collection.member}.")
    if hashlib.sha256(content).hexdigest() != collection.sha256:
        raise ValueError(f"{collection.member} in {collection.archive} does not have the expected SHA-256 checksum.")
    return content.decode("latin-1")


def _by_hand(collections: list[Collection], folder: Path) -> str:
    addresses = "".join(f"\n  {HOME}{collection.path}" for collection in collections)
    return f"Put these files, still packed, in {folder}:{addresses}"
