"""Read-only installs, upgrades, memory limits and threads."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import bcvomics as bcv
from bcvomics.core.runtime import limits, workers

PACKAGE = Path(bcv.__file__).parent
GB = 10**9


def python(code, folder, **variables):
    """What a fresh interpreter prints, with `folder` first on its path."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment = {**inherited, "PYTHONPATH": os.pathsep.join(map(str, (folder, PACKAGE.parent))), **variables}
    command = [sys.executable, "-B", "-c", textwrap.dedent(code)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_nothing_is_compiled_but_through_the_decorators():
    direct = [
        path.name
        for path in PACKAGE.rglob("*.py")
        if re.search(r"\bn?jit\b|vectorize\(.*cache|cache=True", path.read_text(encoding="utf-8"))
    ]
    assert direct == ["compiling.py"]


def test_a_change_to_a_callee_or_constant_in_another_file_is_compiled(tmp_path):
    header = "from bcvomics.core.runtime.compiling import compiled, inlined\n"
    (tmp_path / "inner.py").write_text(header + "@inlined\ndef one():\n    return 1\n")
    (tmp_path / "middle.py").write_text(header + "from inner import one\n@inlined\ndef passed():\n    return one()\n")
    (tmp_path / "sizes.py").write_text("SIZE = 10\n")
    outer = "from middle import passed\nfrom sizes import SIZE\n@compiled\ndef total():\n    return SIZE + passed()\n"
    (tmp_path / "outer.py").write_text(header + outer)
    code = "from outer import total; print(total(), len(total.stats.cache_hits))"
    assert python(code, tmp_path) == "11 0"
    (tmp_path / "sizes.py").write_text("SIZE = 10\nUNRELATED = 1\n")
    assert python(code, tmp_path) == "11 1"
    (tmp_path / "inner.py").write_text(header + "@inlined\ndef one():\n    return 2\n")
    assert python(code, tmp_path) == "12 0"
    (tmp_path / "sizes.py").write_text("SIZE = 20\n")
    assert python(code, tmp_path) == "22 0"


def test_code_that_plain_numba_cached_for_the_same_file_is_not_run(tmp_path):
    (tmp_path / "kernel.py").write_text("from release import compiled, SIZE\n@compiled\ndef size():\n    return SIZE\n")
    code = "from kernel import size; print(size())"
    (tmp_path / "release.py").write_text("import numba\ncompiled, SIZE = numba.njit(cache=True), 1\n")
    assert python(code, tmp_path) == "1"
    (tmp_path / "release.py").write_text("from bcvomics.core.runtime.compiling import compiled\nSIZE = 2\n")
    assert python(code, tmp_path) == "2"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not take its cache folder from HOME")
def test_a_read_only_install_with_a_read_only_home_runs(tmp_path):
    # Permissions do not bind root, but a file where a folder should be does.
    shutil.copytree(PACKAGE, tmp_path / "bcvomics", ignore=shutil.ignore_patterns("__pycache__"))
    for marker in (tmp_path / "bcvomics").rglob("__init__.py"):
        (marker.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    code = """
        import anndata, numpy as np, bcvomics as bcv
        rng = np.random.default_rng(0)
        adata = anndata.AnnData(rng.normal(size=(200, 4)) @ rng.normal(size=(4, 80)) + rng.normal(size=(200, 80)))
        bcv.tl.rank(adata)
        print(adata.uns["bcv"]["rank"], bcv.__file__)
    """
    home = str(tmp_path / "home")
    rank, file = python(code, tmp_path, HOME=home, XDG_CACHE_HOME=home).split(maxsplit=1)
    assert rank == "4"
    assert Path(file).parent.samefile(tmp_path / "bcvomics")


def test_a_full_disk_does_not_stop_compiled_code(tmp_path):
    code = """
        from numba.core.caching import IndexDataCacheFile
        def full(*arguments):
            raise OSError(28, "No space left on device")
        IndexDataCacheFile.save = full
        import numpy as np
        from bcvomics.core.matrix.kernels import add_mirror_image
        square = np.array([[1.0, 2.0], [0.0, 1.0]])
        add_mirror_image(square)
        print(square[1, 0])
    """
    assert python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == "2.0"


CURVES = """
    import warnings, numpy as np, bcvomics as bcv
    from scipy import sparse
    warnings.simplefilter("ignore", bcv.BCVWarning)
    warnings.simplefilter("error", RuntimeWarning)
    rng = np.random.default_rng(0)
    X = sparse.csr_array(rng.poisson(rng.gamma(0.2, size=(40, 2)) @ rng.gamma(0.5, size=(2, 24))).astype(float))
    errors = [
        bcv.cross_validate(X, model, ranks=[1, 2], n_repeats=1, **options).error for model, options in {runs}
    ]
"""


def curves_here_and_there(runs, folder, setup="", **variables):
    code, here = textwrap.dedent(CURVES.format(runs=runs)), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.simplefilter", lambda *arguments: None)
        exec(code, here)
    there = python(f"{setup}\n{code}\nprint(*np.concatenate(errors))", folder, **variables)
    return np.concatenate(here["errors"]), np.array(there.split(), float)


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_the_interpreter_gives_the_curves_of_compiled_code(tmp_path):
    runs = [(model, {}) for model in ("pca", "nmf", "kmeans", "sdd")]
    runs += [("nmf", {"loss": "kl"}), ("pca", {"folds": "speckled"}), ("pca", {"whiten": True})]
    np.testing.assert_allclose(*curves_here_and_there(runs, tmp_path, NUMBA_DISABLE_JIT="1"), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_plain_loops_stand_in_for_llvm_that_does_not_compile(tmp_path):
    setup = "from bcvomics.core.matrix import simd\ndel simd._accessors\nassert not simd.vector_code_works()"
    runs = [("nmf", {"loss": "kl"})]
    np.testing.assert_allclose(*curves_here_and_there(runs, tmp_path, setup, NUMBA_CACHE_DIR=str(tmp_path)), rtol=1e-6)


def control_groups(monkeypatch, folder, version, groups, own, branch="/"):
    """A stand-in for /proc/self and the tree of groups, each given as (limit, anonymous bytes, file bytes)."""
    limit_file, usage_file, prefix, line, filesystem = {
        1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_", "4:cpu,memory", "cgroup cgroup rw,cpu,memory"),
        2: ("memory.max", "memory.current", "", "0:", "cgroup2 cgroup2 rw"),
    }[version]
    for name, (limit, anonymous, files) in groups.items():
        group = folder / "tree" / name
        group.mkdir(parents=True, exist_ok=True)
        (group / limit_file).write_text(f"{limit or ('max' if version == 2 else 2**63 - 4096)}\n")
        (group / usage_file).write_text(f"{anonymous + files}\n")
        (group / "memory.stat").write_text(f"{prefix}active_file {files // 2}\n{prefix}inactive_file {files // 2}\n")
    (folder / "cgroup").write_text(f"7:pids:/\n{line}:{own}\n")
    mount_point = str(folder / "tree").replace(" ", r"\040")
    (folder / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:9 {branch} {mount_point} rw shared:4 - {filesystem}\n"
    )
    monkeypatch.setattr(limits, "PROCESS", folder)


@pytest.mark.parametrize("version", [1, 2])
def test_a_limit_above_the_own_group_counts_and_file_pages_do_not(version, monkeypatch, tmp_path):
    groups = {"": (None, 50 * GB, 0), "slurm/job": (GB // 2, GB // 10, GB // 4), "slurm/job/step": (None, 1000, 0)}
    control_groups(monkeypatch, tmp_path, version, groups, "/slurm/job/step")
    assert limits.free_memory() == 0.4 * GB


@pytest.mark.parametrize("version", [1, 2])
def test_a_container_that_sees_only_its_branch_is_limited(version, monkeypatch, tmp_path):
    control_groups(monkeypatch, tmp_path, version, {"": (GB // 100, 0, GB // 100)}, "/docker/abc", "/docker/abc")
    assert limits.free_memory() == GB // 100
    with pytest.raises(ValueError, match=r"limit here is 0\.01 GB"):
        bcv.cross_validate(np.random.default_rng(0).random((3000, 1000)), "nmf")


def test_a_system_without_control_groups_has_its_free_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "PROCESS", tmp_path / "absent")
    assert limits.free_memory() > 0


class OpenMPBlas(threading.local):
    """A library whose limit belongs to the thread that set it."""

    user_api, internal_api, prefix, num_threads = "blas", "openblas", "libopenblas", 8

    filepath = "libopenblas.so"

    def info(self, **options):
        return {name: getattr(self, name) for name in ("user_api", "internal_api", "prefix", "num_threads")}

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.mark.parametrize("container", ["memory", "dask"])
def test_the_blas_limit_reaches_every_thread_that_works(container, monkeypatch):
    import dask.array as da

    from bcvomics.core.matrix.readers import open_reader

    blas = OpenMPBlas()
    monkeypatch.setattr(workers, "_thread_pools", lambda: ThreadpoolController._from_controllers([blas]))
    reader = open_reader((da if container == "dask" else np).ones((10, 3)))
    assert reader.reduce(lambda start, block: [blas.num_threads], workers.Workers(2), "") == [1]
    assert blas.num_threads == 8


def test_slow_compiling_is_announced_once(tmp_path):
    code = """
        import logging, sys, numpy as np
        from bcvomics.core.matrix.kernels import add_mirror_image
        from bcvomics.core.runtime import compiling
        logging.basicConfig(stream=sys.stdout)
        compiling._NOTICED_SECONDS = -1
        add_mirror_image(np.eye(2))
        add_mirror_image(np.eye(2, dtype=np.float32))
    """
    assert python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)).count("is compiling") == 1
    assert python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == ""
