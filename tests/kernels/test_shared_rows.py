"""Some names in `kernels.layout` share a row. If two were ever in use together, a result would change."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

from trajsim.kernels import layout

PROGRAM = """
import hashlib, sys
from trajsim.kernels import layout
for name in sys.argv[1:]:  # before any kernel has read them
    setattr(layout, name, layout.TILE)
    layout.TILE += layout.WIDTH

import numpy as np, trajsim as ts
lower = np.diag([1, 1.4], 1)
half = ts.find_schemes(ts.resonance_fluorescence(0.3))["half"]
ladder = ts.Monitor(ts.System(lower + lower.T, [lower, lower.T / 3]), [[0.5, 0], [-0.5, 0]], ["level 0"] * 2)
for monitor in (half, ladder):
    for flaws in (None, ts.Imperfections(efficiency=0.8, dark_rate=0.1, delay=0.2, dead_time=0.3)):
        for clock in ({"cycles": 2}, {"times": [0, 0.5, 2]}):
            for estimator in ("plain", "splitting"):
                settings = {"estimator": estimator, "imperfections": flaws, "observables": ["level 0"]}
                run = ts.simulate(monitor, "random", trajectories=1000, seed=1, **clock, **settings)
                arrays = run.infidelity, run.stderr, run.mean_state, run.records.column("state")
                text = repr(run.stage_statistics().to_dict()).encode()
                print(hashlib.sha256(b"".join([text, *(array.tobytes() for array in arrays)])).hexdigest())
"""


def shared_rows():
    """The rows that are defined by another row's name."""
    tree = ast.parse(Path(layout.__file__).read_text("utf-8"))
    pairs = [
        ([n.id for n in ast.walk(node.targets[0]) if isinstance(n, ast.Name)], ast.walk(node.value))
        for node in tree.body
        if isinstance(node, ast.Assign)
    ]
    order = [name for names, _ in pairs for name in names]
    rows = order[order.index("STATE") : order.index("ROWS")]
    return [
        name
        for names, value in pairs
        if any(isinstance(n, ast.Name) and n.id in rows for n in value)
        for name in names
        if name in rows
    ]


@pytest.mark.slow
def test_giving_every_name_a_row_of_its_own_changes_no_bit(request):
    def fingerprints(*names, **environment):
        command = [sys.executable, "-c", PROGRAM, *names]
        return subprocess.check_output(command, env=os.environ | environment, text=True).split()

    names = shared_rows()
    assert {"CLICKED", "TIME_START", "COPIES"} <= set(names)
    apart = fingerprints(*names, NUMBA_CACHE_DIR=str(request.config.cache.mkdir("rows-apart")))
    assert len(set(apart)) == 16
    assert apart == fingerprints()
