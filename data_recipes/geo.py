"""Save a GEO series (GSE...) or data set (GDS...) as an h5ad file of samples x probes.

The values are as deposited. Whether they are logged or normalised differs by study: see bcvomics.pp.recipe_microarray.
"""

import argparse
import re
import tempfile
from pathlib import Path
from urllib.request import urlopen

import pooch
from _files import write_h5ad

import bcvomics as bcv

GEO = "https://ftp.ncbi.nlm.nih.gov/geo"


def folder_of(accession: str, home: str) -> str:
    """The address of an accession's folder. GEO groups them by the thousand, so GSE51280 is under GSE51nnn."""
    if not re.fullmatch(r"(GSE|GDS)\d+", accession):
        raise ValueError(
            f"{accession} is neither a file nor a GSE or GDS accession. "
            "For a sample (GSM) or platform (GPL), give a series that its GEO page lists."
        )
    kind = "series" if accession.startswith("GSE") else "datasets"
    return f"{home.rstrip('/')}/{kind}/{accession[:3]}{accession[3:-3]}nnn/{accession}"


def table_address(accession: str, platform: str | None, home: str) -> str:
    """The address of the file with the values. A series has one for each of its platforms."""
    folder = folder_of(accession, home)
    if accession.startswith("GDS"):
        return f"{folder}/soft/{accession}.soft.gz"
    with urlopen(f"{folder}/matrix/", timeout=60) as response:
        listing = response.read().decode(errors="replace")
    pattern = rf"{accession}(?:-(GPL\d+))?_series_matrix\.txt\.gz"
    files = {match[1]: match[0] for match in re.finditer(pattern, listing)}
    if not files:
        raise ValueError(f"{accession} has no series matrix. Look for its data in {folder}/suppl/.")
    name = files.get(platform) or files.get(None)
    if name is None:
        raise ValueError(f"{accession} has a table for each of {', '.join(sorted(files))}. Pick one with --platform.")
    return f"{folder}/matrix/{name}"


def main(argv: list[str] | None = None) -> None:
    """Run the recipe."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="an accession, or a series matrix or SOFT file that is already on disk")
    parser.add_argument("--platform", type=str.upper, help="the GPL accession, for a series with several platforms")
    parser.add_argument("--output", type=Path, help="default: ACCESSION.h5ad")
    parser.add_argument("--mirror", default=GEO, help="default: %(default)s")
    args = parser.parse_args(argv)

    path = Path(args.source)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            if not path.is_file():
                address = table_address(args.source.upper(), args.platform, args.mirror)
                path = Path(scratch) / address.rpartition("/")[2]
                pooch.HTTPDownloader(timeout=60)(address, str(path), None)
            adata = bcv.read(path)
        except OSError as error:
            raise SystemExit(
                f"Could not get {args.source}: {error}\nCheck the accession, or download its series matrix or SOFT "
                "file from its GEO page and pass that file instead."
            ) from error
        except ValueError as error:
            raise SystemExit(str(error)) from error
    write_h5ad(adata, args.output or Path(f"{re.split('[_.]', path.name)[0]}.h5ad"))


if __name__ == "__main__":
    main()
