import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

from tests.helpers import missing_tool


@pytest.fixture(scope="module")
def browse():
    """Open a page in headless Chromium. It must raise no error and ask for no other file."""
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if program is None:
        missing_tool("Chromium is not installed", "GPUFUSION_REQUIRE_BROWSER")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)

        @contextmanager
        def opened(path):
            page, problems = browser.new_page(offline=True), []
            page.on("console", lambda message: problems.append(message.text))
            page.on("pageerror", lambda error: problems.append(error))
            page.on("request", lambda r: r.is_navigation_request() or problems.append(r.url))
            page.goto(path.as_uri())
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            yield page
            page.close()
            assert not problems

        yield opened
        browser.close()
