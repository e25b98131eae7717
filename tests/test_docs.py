"""Runs the examples of the README, the manual and the public docstrings, and checks the links."""

import doctest
import re
import warnings
from collections import Counter
from pathlib import Path
from pkgutil import resolve_name
from urllib.parse import unquote

import pytest
from structlog.testing import capture_logs

import octrl_d3rlpy
from evaluation.harness.pages import FENCE, run_examples
from octrl_d3rlpy import operators, report, runtime
from octrl_d3rlpy.cli import main

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
EVERY_PAGE = [*PAGES, *sorted(ROOT.glob("evaluation/**/*.md"))]
SOURCE = ("octrl_d3rlpy", "baselines", "evaluation")
API = ROOT / "docs" / "api.md"

FIGURE = r"-?\d+(?:,\d{3})*(?:\.\d+)?"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ +(.*?) *$", prose(page), re.MULTILINE)
    words = (re.sub(r"\]\([^)]*\)|[^\w -]", "", heading.lower()) for heading in headings)
    slugs = Counter(heading.replace(" ", "-") for heading in words)
    return {f"{slug}-{n}" if n else slug for slug, count in slugs.items() for n in range(count)}


def leads_somewhere(link, origin):
    name, _, anchor = map(unquote, link.partition("#"))
    target = origin.parent / name if name else origin
    return target.exists() and (not anchor or anchor in anchors(target))


def broken_links(page):
    links = re.findall(r"\]\((?!https?:)([^)\s]+)", prose(page))
    return [link for link in links if not leads_somewhere(link, page)]


def broken_mentions(text):
    """The pages that a message or a comment names by their paths, and that do not exist."""
    links = re.findall(r"\b(?:docs|evaluation)/[\w/-]+\.md(?:#[\w-]+)?", text)
    return [link for link in links if not leads_somewhere(link, ROOT / "README.md")]


def shows(printed, shown):
    """Whether the words are the same, and each figure is as near as another machine would give.

    Only the seconds that a fit took, and sparklines, may be anything.
    """
    printed, shown = (
        " ".join(re.sub(r"(?<= in )[\d.]+(?= s\b)|[▁-█]+", "#", text).split())
        for text in (printed, shown)
    )
    pattern = f"({FIGURE})".join(map(re.escape, re.split(FIGURE, shown)))
    expected = pytest.approx(figures(re.findall(FIGURE, shown)), rel=0.1)
    return any(figures(match.groups()) == expected for match in re.finditer(pattern, printed))


def figures(texts):
    return [float(text.replace(",", "")) for text in texts]


def api_entries():
    """Each name in the reference, and each member that it lists."""
    for path, options in re.findall(r"^::: (\S+)\n((?: .*\n)*)", API.read_text(), re.MULTILINE):
        yield path, (entry := resolve_name(path))
        for member in re.findall(r"^ +- (\w+)", options, re.MULTILINE):
            yield f"{path}.{member}", getattr(entry, member)


@pytest.mark.slow
@each_page
def test_examples_run_and_print_what_the_page_shows(page, workdir, capsys):
    if page.name == "README.md":  # What its `make demo` runs.
        assert main(["demo", "--episodes", "1"]) == 0
    run_examples(page)
    printed = capsys.readouterr().out
    for language, shown in FENCE.findall(page.read_text(encoding="utf-8")):
        if language == "output":
            assert shows(printed, shown), printed


def test_a_wrong_figure_is_found():
    shown = "Fitted 1,200 rows in 3.1 s: -4.5"
    assert shows("First. Fitted 1,200 rows in 19.0 s: -4.6. Last.", shown)
    assert not shows("Fitted 1,200 rows in 3.1 s: -6.5", shown)
    assert not shows("Fitted 200 rows in 3.1 s: -4.5", shown)


def test_the_reference_has_every_public_name():
    listed = [entry for _, entry in api_entries()]
    for module in (octrl_d3rlpy, operators, report, runtime):
        assert [name for name in module.__all__ if getattr(module, name) not in listed] == []


@pytest.mark.slow
def test_every_entry_of_the_reference_has_an_example_that_holds(workdir):
    names, runner = run_examples(API), doctest.DocTestRunner(verbose=False)
    for path, entry in api_entries():
        test = doctest.DocTestParser().get_doctest(entry.__doc__, names, path, None, 0)
        assert test.examples, f"{path} has no example."
        # d3rlpy logs to standard output, which is no part of an example's answer.
        with warnings.catch_warnings(), capture_logs():
            runner.run(test)
    assert runner.failures == 0


@pytest.mark.parametrize("page", EVERY_PAGE, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


@pytest.mark.parametrize("package", SOURCE)
def test_the_pages_that_the_source_names_exist(package):
    files = [f for f in (ROOT / package).rglob("*") if f.suffix in (".py", ".jinja", ".html")]
    broken = {file: broken_mentions(file.read_text(encoding="utf-8")) for file in files}
    assert files and {file: links for file, links in broken.items() if links} == {}


def test_a_wrong_page_in_the_source_is_found():
    text = "See docs/data.md#time, docs/data.md#tide or evaluation/absent/README.md."
    assert broken_mentions(text) == ["docs/data.md#tide", "evaluation/absent/README.md"]


def test_a_command_with_a_missing_input_fails(workdir):
    (workdir / "page.md").write_text("```console\n$ octrl report misspelt.d3\n```\n")
    with pytest.raises(RuntimeError, match="misspelt"):
        run_examples(workdir / "page.md")


def test_a_wrong_file_or_anchor_is_found(tmp_path):
    (tmp_path / "b.md").write_text("# The `octrl` command\n## Use\n## Use\n```\n# Code\n```\n")
    good = ["#top", "b.md", "b.md#the-octrl-command", "b.md#use-1"]
    bad = ["#use", "c.md", "b.md#code", "b.md#use-2"]
    (tmp_path / "a.md").write_text("# Top\n" + " ".join(f"[a]({link})" for link in good + bad))
    assert broken_links(tmp_path / "a.md") == bad
