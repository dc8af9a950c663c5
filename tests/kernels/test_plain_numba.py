"""Kernels still compile when Numba has renamed one of the private parts that trajsim overrides."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import re, sys
from importlib.machinery import SourceFileLoader

usual, pattern, renamed = SourceFileLoader.get_code, re.compile(rf"\\b({sys.argv[1]})\\b"), []
def get_code(self, module):
    if module.startswith("numba.") and pattern.search(source := self.get_source(module)):
        renamed.append(module)
        return self.source_to_code(pattern.sub(r"\\1_renamed", source), self.path)
    return usual(self, module)
SourceFileLoader.get_code = get_code

import numpy as np
from trajsim.kernels.compiler import VectorCompiler, entry, routine
from trajsim.kernels.simd.moves import load
from trajsim.kernels.simd.vectors import total
from trajsim.kernels.simd.vmath import log

log_sum = routine(lambda numbers, first: total(log(load(numbers, first))))
numbers = np.arange(1.0, 18)
assert renamed
kernel = entry(lambda numbers: log_sum(numbers, 1), pipeline_class=VectorCompiler)
assert np.isclose(kernel(numbers), np.log(numbers[1:]).sum())
"""
PRIVATE = [
    "_get_module_for_linking",
    "_tm",
    "_final_module|_impl_class",
    "_finalized|_nrt|no_cfunc_wrapper",
    "_finalize_final_module|_optimize_final_module|_cache",
    "JITCodeLibrary|CompileResultCacheImpl|magic_tuple",
    "get_call_template|FunctionCache|CPUTargetOptions",
]


@pytest.mark.slow
@pytest.mark.parametrize("names", PRIVATE)
def test_a_kernel_compiles_without_a_private_name(names, tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)
    subprocess.run(
        [sys.executable, program, names], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True
    )
