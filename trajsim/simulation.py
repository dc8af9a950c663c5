"""`simulate`: from arguments to a Run."""

import io
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from trajsim.results.run import Run
from trajsim.results.summary import predict, summarise
from trajsim.sampling.plan import make_plan
from trajsim.sampling.records import PER_EVENT, PER_TRAJECTORY, batches, record_trajectories
from trajsim.sampling.spec import make_spec
from trajsim.sampling.tally import empty_tally, tally_trajectories
from trajsim.storage.atomic import write_atomically
from trajsim.storage.result_file import Saved, write_result


def simulate(
    scheme: Any,
    initial: Any = "excited",
    *,
    out: Any = None,
    overwrite: bool = False,
    threads: int | None = None,
    executor: Any = None,
    target_error: float | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Run:
    spec = make_spec(scheme, initial=initial, **settings)
    plan = make_plan(spec)
    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        tallies = pool.map(lambda index: tally_trajectories(plan, plan.chunk(index)), range(plan.chunks))
        tally = sum(tallies, empty_tally(plan))
    kept = [record_trajectories(plan, batch) for batch in batches(plan, range(spec.kept))]
    columns = {
        name: np.concatenate([np.empty(0, kind), *(batch[name] for batch in kept)])
        for name, kind in (PER_TRAJECTORY | PER_EVENT).items()
    }
    summary = summarise(spec, plan.machine, tally, plan.rows, predict(spec, plan.machine))
    run = Run(spec, plan.machine, tally, plan.rows, summary, columns)
    if out is not None:
        file = io.BytesIO()
        write_result(file, Saved(run, tally, (0, 0)))
        write_atomically(out, file.getvalue().ljust(file.seek(0, 2)))
    return run
