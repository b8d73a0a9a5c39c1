"""The report and the manual, as a browser shows them."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import CHROMIUM, REPOSITORY, daily, needs_chromium, run_command

pytestmark = needs_chromium
SHOWN = "[...document.images].filter(image => image.naturalWidth > 0).length"


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-background-networking"]
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=flags).new_page()
        page.route(lambda url: not url.startswith("file:"), lambda route: route.abort())
        yield page


@pytest.mark.effort(0.2)
def test_the_report_stands_alone_and_keeps_names_as_text(page):
    y = daily()[1].rename("<b>v</b>").rename_axis("time")
    y.iloc[200:240] = None
    y.to_csv("day.csv")
    assert run_command("fit", "day.csv", "--out", "out") == 0
    page.goto(Path("out/report.html").rename("alone.html").resolve().as_uri())
    page.screenshot(path="report.png", full_page=True)
    assert page.evaluate(SHOWN) == 5
    assert page.locator("b").count() == 0
    assert all(words in page.inner_text("body") for words in ("<b>v</b>", "24 hours", "Doubts"))


def test_the_manual_builds_with_its_pictures_and_its_reference(page):
    site = Path("site").resolve()
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", site]
    subprocess.run(command, cwd=REPOSITORY, check=True)
    page.goto((site / "examples" / "index.html").as_uri())
    page.screenshot(path="examples.png")
    assert page.evaluate(SHOWN) == 6
    page.goto((site / "api" / "index.html").as_uri())
    page.screenshot(path="api.png")
    assert "Reconstruct the hidden state" in page.inner_text("body")
