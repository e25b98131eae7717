"""Which generated passage goes on which page."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from .. import ablations, curves, exports, intervals, rates
from ..benchmark import report as benchmark
from ..benchmark.plan import Plan
from ..benchmark.tables import Results
from ..calibration import study as calibration
from ..control_suite import study as control_suite
from ..discrete import house
from ..discrete import study as discrete
from ..harness.publish import PAGES
from ..harness.store import RESULTS, ROOT
from ..offline import tables as offline
from ..paper import tables as paper
from ..plants import running
from ..plants import tables as plants
from ..speed import hard_tasks
from ..speed import study as speed
from ..tasks import study as tasks
from .headlines import headlines
from .published import machines, rows
from .studies import SUMMARIES

#: For each file of results that has a block of its name: the page in evaluation/, and the writer.
TABLES: dict[str, tuple[str, Callable[[pd.DataFrame], str]]] = {
    "ablations": ("ablations.md", ablations.table),
    "calibration": ("calibration/README.md", calibration.table),
    "control_suite": ("control_suite/README.md", control_suite.table),
    "curves": ("offline/README.md", curves.table),
    "discrete": ("discrete/README.md", discrete.table),
    "exports": ("exports.md", exports.table),
    "fit_times": (speed.PAGE, hard_tasks.table),
    "health": ("plants/README.md", running.health_table),
    "house": ("discrete/README.md", house.table),
    "intervals": ("calibration/README.md", intervals.table),
    "offline": ("offline/README.md", offline.table),
    "plants": ("plants/README.md", plants.report),
    "preview": ("plants/README.md", running.preview_table),
    "rates": ("ablations.md", rates.table),
    "speed": (speed.PAGE, speed.table),
    "tasks": ("tasks/README.md", tasks.table),
}


def blocks() -> dict[Path, dict[str, str]]:
    """The generated passages of each page, by the names of their markers."""
    pages: dict[Path, dict[str, str]] = defaultdict(dict)
    for name, (page, table) in TABLES.items():
        pages[PAGES / page][name] = table(rows(name))
    return pages | {
        benchmark.PAGE: Results(benchmark.read_records(RESULTS), Plan()).blocks(),
        paper.PAGE: paper.blocks(),
        PAGES / "README.md": {"machines": machines()},
        ROOT / "docs" / "results.md": {name: write() for name, write in SUMMARIES.items()},
        ROOT / "README.md": {"headlines": headlines()},
    }
