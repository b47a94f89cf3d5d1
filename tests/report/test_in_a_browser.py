"""The page as Chromium shows it."""

import pandas as pd
import pytest


@pytest.fixture
def opened(browser):
    pages = []

    def open_page(path):
        pages.append(page := browser.new_page(viewport={"width": 390, "height": 800}))
        page.errors, page.requests = [], []
        page.on("pageerror", lambda error: page.errors.append(error))
        page.on("console", lambda message: page.errors.append(message.text))
        page.on("request", lambda request: page.requests.append(request.url))
        page.goto(path.as_uri())
        return page

    yield open_page
    for page in pages:
        page.close()


@pytest.mark.parametrize("name", ["counts", "ratings", "mutations", "documents"])
def test_the_page_stands_alone_and_fits_a_phone(written, opened, name):
    page = opened(path := written(name)["path"])
    assert page.errors == []
    assert [url for url in page.requests if not url.startswith("data:")] == [path.as_uri()]
    assert page.evaluate("window.ran") is None
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 100)")
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_tables_sort_and_save_and_show_names_as_typed(written, opened, markup, tmp_path):
    page = opened(written("ratings")["path"])
    loadings = page.locator("details", has=page.locator('a[download="loadings.csv"]'))
    loadings.locator("summary").click()
    assert markup in loadings.locator("td:first-child").all_text_contents()
    for reverse in (False, True):
        loadings.get_by_role("button", name="loading 1").click()
        values = list(map(float, loadings.locator("td:nth-child(4)").all_text_contents()))
        assert values == sorted(values, reverse=reverse)
    with page.expect_download() as download:
        loadings.get_by_text("Save as CSV").click()
    download.value.save_as(tmp_path / "saved.csv")
    assert {markup, "'=1+1"} <= set(pd.read_csv(tmp_path / "saved.csv")["variable"])
    assert page.errors == []


def test_the_tree_folds_and_quotes_documents_as_typed(written, opened, markup):
    page = opened(written("documents")["path"])
    topic = page.locator(".tree > .branch", has_text="onerror")
    quote = topic.locator("blockquote").first
    assert not quote.is_visible()
    topic.locator("summary").first.click()
    assert quote.is_visible()
    assert markup.replace("<", "< ") in quote.text_content()
    assert quote.locator("cite").text_content().startswith("<b>doc")
