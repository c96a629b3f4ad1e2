"""The README and the docs lead where they say, and so does the source that names them."""

import re

import pytest

from tests.scenes import ROOT

README = ROOT / "README.md"
DOCS = sorted((ROOT / "docs").glob("*.md"))
every_page = pytest.mark.parametrize("page", [README, *DOCS], ids=lambda page: page.name)


def prose(page):
    """The page without its code blocks, whose comments look like headings."""
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """The anchors that GitHub gives the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def relative_links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", prose(page))
    return [target for target in targets if not re.match(r"[a-z]+:", target)]


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@every_page
def test_every_relative_link_and_anchor_resolves(page):
    assert [link for link in relative_links(page) if not resolves(link, page)] == []


@every_page
def test_the_scripts_and_tests_that_a_page_names_exist(page):
    text = page.read_text(encoding="utf-8")
    named = re.findall(r"\b(?:benchmarks|examples|tests)/[\w/]+\.py", text)
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_readmes_tables_list_every_page():
    tables = prose(README).partition("## Documentation")[2]
    assert set(re.findall(r"\(docs/([\w-]+\.md)\)", tables)) == {page.name for page in DOCS}


def test_the_pages_that_the_source_names_exist():
    named = {
        (link, str(file.relative_to(ROOT)))
        for folder in ("dlss_dask", "benchmarks", "examples", "deploy")
        for file in (ROOT / folder).rglob("*")
        if file.suffix in {".py", ".js", ".html", ".yaml", ".sh"}
        for link in re.findall(r"\bdocs/[\w-]+\.md(?:#[\w-]+)?", file.read_text(encoding="utf-8"))
    }
    assert named
    assert [(link, file) for link, file in sorted(named) if not resolves(link, README)] == []
