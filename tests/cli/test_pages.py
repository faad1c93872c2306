"""The manual's pages display as they are meant to."""

import re
from itertools import groupby

import pytest

from helpers import EXAMPLES

ROOT = EXAMPLES.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    """The name by which a link finds each heading: in lower case, without punctuation, and with hyphens."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_to_sections_find_their_headings(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8")):
        assert anchor in anchors(page.parent / name if name else page)


@each_page
def test_all_rows_of_a_table_have_as_many_cells(page):
    lines = page.read_text(encoding="utf-8").splitlines()
    tables = [list(rows) for is_row, rows in groupby(lines, lambda line: line.startswith("|")) if is_row]
    for header, *rows in tables:
        for row in rows:
            assert row.replace(r"\|", "").count("|") == header.replace(r"\|", "").count("|"), row
