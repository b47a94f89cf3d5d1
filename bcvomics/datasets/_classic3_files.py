"""Finding, downloading and verifying the three CLASSIC3 archives."""

import hashlib
import os
import tarfile
import tempfile
import zlib
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ..core.notices import logger


class Collection(NamedTuple):
    """One collection's archive, and the file in it that holds the documents."""

    path: str
    member: str
    sha256: str

    @property
    def archive(self) -> str:
        """The archive's file name."""
        return PurePosixPath(self.path).name


HOME = "http://ir.dcs.gla.ac.uk/resources/test_collections/"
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
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        partial = Path(scratch) / collection.archive
        pooch.HTTPDownloader(timeout=30)(HOME + collection.path, str(partial), None)
        _verified_member(partial, collection)
        partial.replace(folder / collection.archive)


def _verified_member(path: Path, collection: Collection) -> str:
    content = None
    try:
        with tarfile.open(path) as archive:
            for entry in archive:
                if PurePosixPath(entry.name).name == collection.member and (stream := archive.extractfile(entry)):
                    content = stream.read()
                    break
    except (tarfile.TarError, EOFError, zlib.error, OSError) as error:
        raise ValueError(f"{path.name} is not a readable tar archive.") from error
    if content is None:
        raise ValueError(f"{path.name} does not contain {collection.member}.")
    if hashlib.sha256(content).hexdigest() != collection.sha256:
        raise ValueError(f"{collection.member} in {path.name} does not have the expected SHA-256 checksum.")
    return content.decode("latin-1")


def _by_hand(collections: list[Collection], folder: Path) -> str:
    addresses = "".join(f"\n  {HOME}{collection.path}" for collection in collections)
    return f"Put these files, still packed, in {folder}:{addresses}"
