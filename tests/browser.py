"""Open a report in a real browser, as its reader would."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
PHONE, DESKTOP = 375, 1200


@contextmanager
def open_report(path, width=DESKTOP):
    """Yield playwright's page. Fails on any request, error, dialog or image that does not load."""
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        pytest.skip(f"no browser on PATH: install one of {', '.join(BROWSERS)}")
    address, faults = Path(path).resolve().as_uri(), []

    def allow_only_the_report(route):
        if route.request.url == address:
            return route.continue_()
        faults.append(f"requested {route.request.url}")
        return route.abort()

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
        page.route("**/*", allow_only_the_report)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto(address, timeout=120_000)
        yield page
        faults += page.evaluate(
            "[...document.images].filter(i => !i.naturalWidth).map(i => 'broken image: ' + i.alt)"
        )
        browser.close()
    assert not faults


def overflows(page):
    """Whether the page as a whole scrolls sideways."""
    return page.evaluate("document.documentElement.scrollWidth > window.innerWidth")


def check_report(path, charts=1):
    """Check that a report loads cleanly, has its charts and fits a phone. Returns its text."""
    with open_report(path, PHONE) as page:
        assert page.locator("img").count() >= charts
        assert not overflows(page)
        return page.inner_text("body")
