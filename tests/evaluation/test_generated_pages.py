"""The generated passages of the pages are those that follow from results/."""

import re

import pytest

from evaluation.harness.pages import fill_blocks
from evaluation.harness.store import ROOT
from evaluation.summary import pages, published, studies


@pytest.fixture(scope="module")
def blocks():
    return pages.blocks()


@pytest.mark.slow
def test_the_pages_are_what_the_summary_writes(blocks):
    for page, passages in blocks.items():
        text = page.read_text(encoding="utf-8")
        assert all(passage in text for passage in passages.values()), page
        assert fill_blocks(text, passages) == text, "Run: python -m evaluation.summary"


@pytest.mark.slow
def test_no_generated_passage_lacks_its_writer(blocks):
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("evaluation/**/*.md")]:
        filled = re.findall(r"<!-- ([\w-]+):start -->\n\n", page.read_text(encoding="utf-8"))
        assert set(filled) == set(blocks.get(page, ())), page


def test_every_file_of_results_has_a_table():
    names = {path.stem for path in (ROOT / "results").glob("*.csv")}
    assert names == {*pages.TABLES, "pendulum"}


@pytest.mark.parametrize(
    ("summary", "name", "task", "column", "named"),
    [
        (studies.tasks, "tasks", "reacher", "figure", "Reacher-v5"),
        (studies.control_suite, "control_suite", "reacher-easy", "return", "reacher-easy"),
        (studies.offline, "offline", "DMSD", "return", "DMSD"),
        (studies.discrete, "discrete", "cartpole", "return", "CartPole-v1"),
    ],
)
def test_a_summary_names_a_new_loss(summary, name, task, column, named, monkeypatch):
    read = published.rows

    def rows(file):
        found = read(file)
        if file == name:
            found.loc[(found.task == task) & (found.method == "octrl"), column] = -1e6
        return found

    monkeypatch.setattr(published, "rows", rows)
    monkeypatch.setattr(studies, "rows", rows)
    assert named in summary()
