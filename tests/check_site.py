"""The site that ``make docs`` has built. Run it by name: ``pytest tests/check_site.py``."""

import re
from functools import cache
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from docs._site import api, executed
from tests.views import browser

SITE = executed.ROOT / "docs" / "_build" / "html"
LESSON = "notebooks/lessons/1_fisher_information.html"
MATHS, PLOT = 'class="math ', '"name":"Figure"'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.ids, self.links, self.loads = set(), set(), set()
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        values = dict(attributes)
        self.ids.add(values.get("id"))
        if target := values.get("href") or values.get("src"):
            (self.links if tag == "a" else self.loads).add(target)


read_page = cache(Page)


def list_pages():
    paths = [path for path in SITE.rglob("*.html") if "_static" not in path.parts]
    assert paths, "Run make docs first."
    return paths


def test_every_link_leads_somewhere_and_nothing_loads_from_the_network():
    broken = []
    for path in list_pages():
        for link in read_page(path).links | read_page(path).loads:
            url = urlsplit(link)
            target = Path(path.parent, unquote(url.path) or path).resolve()
            if url.scheme or url.netloc:
                is_valid = url.scheme == "data" or link not in read_page(path).loads
            else:
                is_valid = target.exists() and (
                    not url.fragment or unquote(url.fragment) in read_page(target).ids
                )
            if not is_valid:
                broken.append(f"{path.relative_to(SITE)}: {link[:100]}")
    assert broken == []


def test_every_public_name_has_its_entry():
    entries = set().union(
        *(read_page(path).ids for path in (SITE / "reference/api").glob("*.html"))
    )
    assert [name for name in api.get_public_objects() if f"toolkit.{name}" not in entries] == []


def test_no_markup_is_left_unread_in_a_docstring():
    texts = [path.read_text("utf-8") for path in (SITE / "reference/api").glob("*.html")]
    articles = "".join(re.search(r"<article.*</article>", text, re.S)[0] for text in texts)
    assert re.findall(r".{0,30}`.{0,30}", re.sub(r"<pre>.*?</pre>", "", articles, flags=re.S)) == []


def test_every_notebook_has_its_outputs():
    runnable = [
        name for name in executed.list_notebooks() if not executed.find_missing_package(name)
    ]
    shown = {name: (SITE / "notebooks" / name).with_suffix(".html") for name in runnable}
    assert [n for n, path in shown.items() if "It was not run" in path.read_text("utf-8")] == []


@pytest.mark.browser
def test_formulas_plots_and_pictures_show_offline():
    texts = {path: path.read_text("utf-8") for path in list_pages()}
    assert MATHS in texts[SITE / LESSON] and PLOT in texts[SITE / LESSON]
    with browser.open_page() as (page, problems):
        for path, text in texts.items():
            if not (MATHS in text or PLOT in text or "<img" in text):
                continue
            page.goto(path.as_uri())
            page.evaluate("window.MathJax?.startup?.promise.then(() => null)")
            drawn = page.locator(".math mjx-container > svg").count()
            assert drawn == page.locator(".math").count(), path
            assert not page.locator("[data-mjx-error], mjx-container [fill='red']").count(), path
            assert page.evaluate("[...document.images].every((i) => i.naturalWidth)"), path
            page.locator("article details").evaluate_all("(all) => all.map((d) => d.open = true)")
            if PLOT in text:
                browser.wait_until(
                    page,
                    lambda: min(page.locator("article").evaluate(browser.INK), default=0),
                    f"each plot of {path.name} is drawn",
                )
            assert not problems, path


@pytest.mark.browser
def test_a_search_finds_the_terms_of_the_field():
    with browser.open_page() as (page, problems):
        for term in ("Jacobian", "coverage", "nuisance parameter"):
            page.goto(f"{(SITE / 'search.html').as_uri()}?q={term}")
            page.locator("ul.search a", has_text="Glossary").first.wait_for(timeout=30_000)
        assert not problems
