"""`reproduce`: compute, draw and write everything, in order."""

import itertools
import json
import os

from trajsim.paper.claims import Report, all_claims, table
from trajsim.paper.computed import DRIVES, Point, measure
from trajsim.paper.figures import FIGURES, ON_BLOCH_SPHERES
from trajsim.plots.files import figure_file, legend_below
from trajsim.progress import Progress
from trajsim.sampling.arguments import as_seed, as_threads
from trajsim.storage.atomic import as_path, check_writable, prepare_place, write_atomically
from trajsim.text_files import as_csv

_FIGURE_FILES = [name + suffix for name in FIGURES for suffix in (".pdf", ".png", ".csv")]
_FILES = (*_FIGURE_FILES, "table1.csv", "report.txt", "report.json")


def reproduce(
    folder: str | os.PathLike[str], *, seed: int = 1, threads: int | None = None, progress: bool | None = None
) -> Report:
    """Write Figs. 2 to 12, two further figures, their data, Table I and the report into `folder`.

    Args:
        folder: It is made if need be. Files of the same names in it are replaced.
        seed: Fixes the Monte Carlo points, whatever the number of threads.
        threads: By default, one for each processor.
        progress: Whether to show a progress bar. By default it is shown in a terminal.

    Returns:
        Each numerical claim of the paper beside its computed value.
    """
    seed, threads = as_seed(seed), as_threads(threads)
    place = as_path(folder, "folder")
    for name in _FILES:
        prepare_place(place / name)
    check_writable(place, place)
    count, points = len(DRIVES) + len(FIGURES) + 1, list[Point]()
    with Progress(progress, "steps") as bar:
        done = itertools.count()

        def begin(step: str) -> None:
            bar.label(f"{step:<25}")
            bar.update(next(done), count)

        for epsilon in DRIVES:
            begin(f"Monte Carlo, eps = {epsilon}")
            points += measure(epsilon, seed, threads)
        for name, draw in FIGURES.items():
            begin(name)
            with figure_file((5.6, 4.0), place / f"{name}.pdf", place / f"{name}.png") as figure:
                write_atomically(place / f"{name}.csv", as_csv(draw(figure, points)))
                if name not in ON_BLOCH_SPHERES:
                    legend_below(figure)
        begin("report")
        drawn = [point.rate for point in points if not point.left_out]
        deviations = [(rate.value - rate.predicted) / rate.stderr for rate in drawn]
        report = Report(all_claims(), deviations, len(points) - len(drawn), seed, place, _FILES)
        write_atomically(place / "table1.csv", as_csv(table()))
        write_atomically(place / "report.txt", f"{report}\n".encode(errors="backslashreplace"))
        write_atomically(place / "report.json", json.dumps(report.to_dict(), indent=1).encode())
        bar.update(count, count)
    return report
