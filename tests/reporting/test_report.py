"""The report, in a real browser."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import afbench
from tests.conftest import need
from tests.helpers import CASES, table

HOSTILE = "<img src=x onerror=alert(1)><\\script>$\\x$"


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    need(program, "Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])


@pytest.fixture
def opened(browser):
    """Opens a page, and afterwards checks that it made no request, no error and no dialog."""
    trouble = []

    def open_page(path, **options):
        page = browser.new_page(offline=True, **options)
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("dialog", lambda dialog: (trouble.append(dialog), dialog.dismiss()))
        page.on(
            "request",
            lambda request: request.url.startswith(("data:", path.absolute().as_uri())) or trouble.append(request.url),
        )
        page.goto(path.absolute().as_uri())
        return page

    yield open_page
    assert trouble == []


def column(page, number):
    return page.locator(f"#queries tbody:visible > tr:first-child > td:nth-child({number})").all_inner_texts()


@pytest.mark.slow
def test_the_answer_sorting_and_filtering(opened):
    systems = {"Olaf": CASES / "olaf/raw.txt", "audfprint": CASES / "audfprint/raw.txt"}
    page = opened(
        afbench.report(CASES / "olaf/annotations.csv", systems, "r.html", metric="recall", figure_dir="figures")
    )
    assert page.inner_text("h1").startswith("Olaf is better than audfprint by 12.7")  # best claims: 60.5% and 47.8%
    assert (
        page.locator("figure svg").count() == 3
    )  # SNR, length and the curves; too few chunks have another tempo or pitch
    for descending in (True, False):
        page.click("#queries th:has-text('FN')")
        missed = list(map(float, column(page, 6)))
        assert missed == sorted(missed, reverse=descending) and len(set(missed)) > 5
    page.fill("#filter", "OLAF query001")
    assert set(column(page, 2)) == {"Olaf"} and all(name.startswith("query001") for name in column(page, 1))
    assert (
        Path("figures/snr.png").read_bytes().startswith(b"\x89PNG") and "<svg" in Path("figures/tags.svg").read_text()
    )


def test_a_clip_plays_on_a_phone_in_the_dark(opened, music_set):
    found = pd.read_csv(music_set / "annotations.csv")[1:]
    report = afbench.report(
        music_set / "annotations.csv", found, "r.html", dataset=afbench.package(music_set, "set.zip")
    )
    page = opened(report, viewport={"width": 360, "height": 700}, color_scheme="dark")
    assert page.locator("audio").count() == 2
    page.click("h1")
    page.evaluate("document.querySelector('audio').play()")
    page.wait_for_function("() => document.querySelector('audio').currentTime > 0.2")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 24, 29)"


def test_users_text_stays_text(opened):
    truth = table((HOSTILE, HOSTILE, 0, 9, 0, 9), ("r", "q", 0, 20, 0, 20)).assign(merge_next='"><img src=y>')
    found = truth[1:].assign(score=1)
    page = opened(afbench.report(truth, {HOSTILE: found, "<img src=z>": found}, "r.html", figure_dir="figures"))
    assert page.locator("img").count() == 0
    assert column(page, 1) == [HOSTILE] * 2
    assert "<img src=z>" in page.locator("svg text").all_text_contents()


@pytest.mark.parametrize("level", ["seconds", "files", "events"])
@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.slow
def test_next_to_nothing(opened, level, rows):
    page = opened(afbench.report(table(("r", "q", 0, 9, 0, 9))[:rows], table(), "r.html", level=level))
    assert "recall of 0.0%" in page.inner_text("h1")


def test_the_annotations_are_not_written_over():
    table().to_csv("annotations.csv", index=False)
    with pytest.raises(afbench.AfbenchError, match="one of the inputs"):
        afbench.report(None, table(), "annotations.csv")
    with pytest.raises(afbench.AfbenchError, match="is not a web page"):
        afbench.report(table(), table(), "annotations.csv")
