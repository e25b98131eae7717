"""The HTML report in Chromium, which must be on the PATH. Run by ``make test-system``."""

import pytest

from evaluation.harness.browser import run_chromium
from octrl_d3rlpy import OCTRLConfig
from octrl_d3rlpy.data.episodes import LogDataset
from octrl_d3rlpy.report import write_report
from octrl_d3rlpy.signals.columns import Columns

# Markup, mathtext that does not parse, a control character, and a script that the font lacks.
NAMES = Columns(("<script>alert(1)</script>", "$\\frac{$ 速度\x01"), ('_u" & {{ 7 }}',), dt=0.1)


@pytest.fixture
def page(spring, spring_data, tmp_path):
    algo, path = OCTRLConfig().create(), tmp_path / "report.html"
    algo.fit(LogDataset(spring_data.episodes, NAMES))
    write_report(algo, path, spring.dataset(seed=1), horizon=30, title="</title><script>")
    return path.read_text(encoding="utf-8")


def test_a_browser_shows_every_figure(page, tmp_path):
    # The page forbids scripts, so one that frames it takes the measurements.
    (tmp_path / "probe.html").write_text(
        """<iframe src="report.html" width="1000" onload="
        const page = this.contentDocument;
        document.body.textContent = [
            'drawn', [...page.images].filter(image => image.naturalWidth > 500).length,
            'scripts', page.scripts.length,
            'overflow', page.documentElement.scrollWidth > 1000,
            'styled', getComputedStyle(page.querySelector('.tiles')).display,
        ].join(' ')"></iframe>"""
    )
    shown = run_chromium(tmp_path / "probe.html", "--allow-file-access-from-files", "--dump-dom")
    assert page.count("<img") >= 6
    assert f"drawn {page.count('<img')} scripts 0 overflow false styled flex" in shown
