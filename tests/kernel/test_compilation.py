"""The cache, and other processors. Each case needs a process of its own."""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import caching

from trajsim.kernels import compiler

PROGRAM = """
import json, trajsim as ts
half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
jobs = [
    {"cycles": 5},
    {"cycles": 5, "estimator": "splitting"},
    {"times": [1, 9], "imperfections": ts.Imperfections(efficiency=0.8, phase_error=0.1)},
]
runs = [ts.simulate(half, "random", trajectories=2000, seed=1, **job) for job in jobs]
print(json.dumps([value for run in runs for value in (*run.infidelity, *run.records[7].time)]))
"""


def execute(**environment):
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
    return np.array(json.loads(done.stdout)), done.stderr


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names an x86 target")
def test_a_generic_processor_agrees_and_compiles_once(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    (cold, notice), (warm, silence) = execute(**generic), execute(**generic)
    assert notice.count("compiling") == 1
    assert silence == ""
    assert np.array_equal(cold, warm)
    np.testing.assert_allclose(cold, execute()[0], rtol=1e-9)


def test_an_edit_to_any_kernel_file_changes_the_cache_key(tmp_path):
    from trajsim.kernels.loop import run_job

    copy = shutil.copytree(Path(compiler.__file__).parent, tmp_path / "kernels")
    assert compiler.source_digest(copy) in run_job.py_func.__qualname__
    with (copy / "vmath.py").open("a") as file:
        file.write("\n")
    assert compiler.source_digest(copy) not in run_job.py_func.__qualname__


@pytest.mark.parametrize(
    ("owner", "method"), [(caching._CacheLocator, "ensure_cache_path"), (caching.IndexDataCacheFile, "save")]
)
def test_a_kernel_runs_where_its_cache_cannot_be_written(monkeypatch, owner, method):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(owner, method, refuse)
    kernel, notices = compiler.entry(lambda x: x + 1), []
    compiler.prepare(kernel, (1,), lambda: notices.append("compiling"))
    assert (kernel(1), notices) == (2, ["compiling"])
