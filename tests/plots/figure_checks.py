"""Reading back what was drawn."""

from contextlib import contextmanager
from itertools import combinations
from unittest import mock

import numpy as np
from matplotlib.figure import Figure


def new_axes():
    return Figure().subplots()


def drawn(ax, label):
    """The x and y of the one line with this label."""
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return np.asarray(line.get_xydata()).T


def labels(ax):
    return ax.get_legend_handles_labels()[1]


@contextmanager
def saved_figures():
    """Collects each figure that is saved as PNG, laid out as in its file."""
    figures, save = [], Figure.savefig

    def spy(figure, *args, **settings):
        figure.set_dpi(settings["dpi"])
        save(figure, *args, **settings)
        if settings["format"] == "png":
            figures.append((figure, layout_faults(figure)))

    with mock.patch.object(Figure, "savefig", spy):
        yield figures


def layout_faults(figure):
    """Whatever reaches beyond the figure, and the panels, legends and titles that cover each other."""
    parts = {repr(part): part.get_tightbbox() for part in [*figure.legends, *figure.texts]}
    parts |= {f"panel {n}": ax.get_tightbbox() for n, ax in enumerate(figure.axes)}
    page = figure.bbox.padded(1)
    faults = [
        name for name, box in parts.items() if not (page.contains(*box.min) and page.contains(*box.max))
    ]
    return faults + [(a, b) for a, b in combinations(parts, 2) if parts[a].padded(-1).overlaps(parts[b])]
