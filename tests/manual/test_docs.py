"""The code in the README and the manual runs as written, and its links lead somewhere."""

import re
import shlex

import pandas as pd
import pytest

from study.manual import FIRST_PAGES, PAGES, RELEASED_PROGRAMS, code_blocks, run_program
from tests.support import REPOSITORY, hasty, run_command

RELEASED = code_blocks(RELEASED_PROGRAMS, "python")
pytestmark = pytest.mark.usefixtures("buoy_file")


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(code_blocks(page, "python"))
        # The released ones run in a test of their own, but in haste.
        if code not in RELEASED or page in FIRST_PAGES
    ],
)
def test_a_python_example_runs_and_shows_something(code, capsys):
    run_program(code)
    assert "".join(capsys.readouterr())


@hasty
def test_the_guide_s_commands_run():
    lines = "".join(code_blocks(REPOSITORY / "docs" / "getting-started.md", "sh")).splitlines()
    for line in lines:
        if line.startswith("torchnpsem"):
            assert run_command(*shlex.split(line)[1:]) == 0, line
    assert pd.read_csv("filled.csv")["WVHT_mean"].notna().sum() == 150
    assert len(pd.read_csv("forecast.csv")) == 24


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_pages_and_headings(page):
    for target, heading in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert heading in [title.lower().replace(" ", "-") for title in titles]
