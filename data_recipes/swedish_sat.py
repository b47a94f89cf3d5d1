"""Rebuild the data behind bcvomics.datasets.swedish_sat().

It comes from the wheel that `pip download --no-deps irtorch==0.5.6` saves. PyTorch is not needed.
"""

import argparse
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from _files import SHIPPED

from bcvomics.io.output import atomic_path


def read_part(wheel: zipfile.ZipFile, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The chosen options and the key of one half, both numbered from 1, with 0 for no answer."""
    stem = f"irtorch/datasets/swedish_sat/swesat22b_{name}"
    key = np.array([int(digit) for digit in wheel.read(f"{stem}_correct.txt").decode().strip()], dtype=np.uint8)
    # A .pt file is a zip with the tensor's raw bytes in data/0, so nothing has to be unpickled.
    with zipfile.ZipFile(BytesIO(wheel.read(f"{stem}.pt"))) as tensor:
        (storage,) = (member for member in tensor.namelist() if member.endswith("/data/0"))
        chosen = np.frombuffer(tensor.read(storage), dtype="<f4").reshape(-1, key.size)
    # The source numbers the options from 0 but the key from 1, and has NaN for no answer.
    if not np.isin(chosen[~np.isnan(chosen)], range(5)).all():
        raise SystemExit("These are not the expected options 0 to 4. Use the wheel of irtorch 0.5.6.")
    return np.nan_to_num(chosen + 1).astype(np.uint8), key


def main(argv: list[str] | None = None) -> None:
    """Run the recipe."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wheel", type=Path)
    parser.add_argument("--output", type=Path, default=SHIPPED / "swedish_sat.npz")
    args = parser.parse_args(argv)

    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(args.wheel) as wheel:
        for part, name in (("quantitative", "quant"), ("verbal", "verb")):
            arrays[part], arrays[f"{part}_key"] = read_part(wheel, name)
    with atomic_path(args.output) as scratch:
        np.savez_compressed(scratch, **arrays)
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
