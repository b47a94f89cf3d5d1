"""NMF with no options, against an earlier release.

Run ``python benchmarks/nmf_defaults.py CHECKOUT [NAME ...]``, where CHECKOUT holds that release and each NAME picks the
cases that contain it. Every figure is CPU time on one thread, in a process of its own. The catalogues of mutations need
BCVOMICS_DATA. Release 0.1.0 takes 4 to 30 minutes for all cases.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from measuring import print_table

CASES = ["synsig5 kl", "synsig10 kl", "breast119 frobenius", "breast119 kl", "CLASSIC3 frobenius"]
FIRST_CALLS = ["first call, CLASSIC3 frobenius", "first call, synsig5 kl"]
# A shorter case counts at the best of three turns.
_NOISY_SECONDS = 20


def measure(case: str) -> dict[str, Any]:
    """One case, with whichever bcvomics this process imports."""
    import anndata

    import bcvomics as bcv

    name, loss = case.split()[-2:]
    if name == "CLASSIC3":
        X = bcv.datasets.classic3().X
    else:
        X = anndata.read_h5ad(Path(os.environ["BCVOMICS_DATA"], "labelled", "signatures", f"{name}.h5ad")).X
    cross_validate = bcv.cross_validate

    def timed(**options: Any) -> tuple[float, Any]:
        start = time.process_time()
        result = cross_validate(X, "nmf", loss=loss, n_jobs=1, **options)
        return time.process_time() - start, result

    cold, warm = (timed(max_rank=2, n_repeats=1)[0] for _ in range(2))
    if case in FIRST_CALLS:
        return {"seconds": cold - warm}
    seconds, result = timed()
    if seconds < _NOISY_SECONDS:
        seconds = min(seconds, *(timed()[0] for _ in range(2)))
    unconverged = int((~result.converged).sum())
    return {"seconds": seconds, "rank": result.rank, "unconverged": unconverged, "train": result.train_error.tolist()}


def measured_in(checkout: Path, case: str) -> dict[str, Any]:
    """One case in a new process, with nothing compiled yet if it times the first call."""
    with tempfile.TemporaryDirectory() as empty:
        cache = {"NUMBA_CACHE_DIR": empty} if case in FIRST_CALLS else {}
        environment = {**os.environ, "PYTHONPATH": str(checkout), **cache}
        command = [sys.executable, __file__, str(checkout), "--measure", case]
        return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def rows(release: Path, cases: list[str]) -> Iterator[list[object]]:
    """One row for each case. Training losses are compared at the lower of the two chosen ranks."""
    for case in cases:
        then, now = (measured_in(checkout, case) for checkout in (release, Path(__file__).resolve().parents[1]))
        times = [f"{then['seconds']:.1f} s", f"{now['seconds']:.1f} s", f"{then['seconds'] / now['seconds']:.1f}"]
        if case in FIRST_CALLS:
            yield [case, *times, "", "", ""]
        else:
            rank = min(then["rank"], now["rank"])
            counts = (f"{then[key]}, {now[key]}" for key in ("rank", "unconverged"))
            yield [case, *times, *counts, f"{now['train'][rank] / then['train'][rank] - 1:+.1%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.measure:
        print(json.dumps(measure(arguments.measure)))
    else:
        chosen = [case for case in CASES + FIRST_CALLS if any(name in case for name in arguments.names)]
        header = ["case", "release", "now", "speed-up", "ranks", "unconverged fits", "training loss"]
        print_table("NMF with no options", header, rows(arguments.checkout.resolve(), chosen))
