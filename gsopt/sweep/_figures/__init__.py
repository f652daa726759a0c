"""A sweep's figures."""

import io
import itertools
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.layout_engine import ConstrainedLayoutEngine

from gsopt.runtime._files import replace_file
from gsopt.sweep._figures.curves import curves, transition
from gsopt.sweep._figures.maps import maps
from gsopt.sweep._figures.panels import own_or
from gsopt.sweep._figures.results import Results
from gsopt.sweep._store import Folder
from gsopt.sweep._summary import Row
from gsopt.sweep._transition import Fits

STYLE: Any = {
    # Labels are users' text, so neither TeX nor mathtext may read them.
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "text.usetex": False,
}
#: These give way to the user's own style.
LOOK = {
    "font.size": 9,
    "lines.markersize": 3.5,
    "lines.linewidth": 1.2,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "axes.titley": 1.0,  # or every draw measures all the ticks to place it
}


def save_figures(
    folder: Folder, rows: list[Row], fits: Fits, width: float | None = None
) -> list[Path]:
    results = Results(folder, rows, fits, width)
    paths = []
    look = {setting: own_or(setting, usual) for setting, usual in LOOK.items()}
    with mpl.rc_context(look | STYLE):
        for name, figure in itertools.chain(maps(results), curves(results), transition(results)):
            # Laying out is most of the time, and each save would do it again.
            ConstrainedLayoutEngine().execute(figure)
            figure.set_layout_engine(None)
            for suffix in ("png", "pdf"):
                content = io.BytesIO()
                figure.savefig(content, format=suffix)
                paths.append(folder.path / f"{name}.{suffix}")
                replace_file(paths[-1], [content.getvalue()])
    return paths
