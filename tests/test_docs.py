"""The manual as text: its links, and the messages that it quotes."""

import re

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = [*(ROOT / "mather_hpc").rglob("*.py"), *(ROOT / "scripts").glob("*.*"), ROOT / "Makefile"]


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link's file and anchor."""
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        yield (page.parent / name).resolve() if name else page, anchor


def test_every_link_leads_somewhere():
    broken = [
        (page.name, target.name, anchor)
        for page in [*PAGES, ROOT / "CHANGELOG.md"]
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    linked = {target for target, _ in links(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page.resolve() not in linked] == []


def test_the_pages_that_the_code_names_exist():
    named = {name for path in SOURCES for name in re.findall(r"docs/[\w-]+\.md", path.read_text())}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_the_symptoms_in_quotes_are_the_programs_words():
    quoted = re.findall(
        r'^\| "(.+?)"', (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE
    )
    code = "".join(path.read_text() for path in SOURCES)
    assert quoted and [words for words in quoted if words not in code] == []
