"""The code in the README and the manual runs as written, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import REPOSITORY, run_command

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def buoy_file(in_scratch_folder):
    """Invented values, in the layout that the guide speaks of."""
    rng, height = np.random.default_rng(0), 0.0
    lines = ["#YY  MM DD hh mm WSPD  WVHT", "#yr  mo dy hr mn  m/s     m"]
    for n, time in enumerate(pd.date_range("2024-05-01", periods=150, freq="h")):
        wind = 6 + 3 * np.sin(n / 9)
        height = 0.7 * height + 0.02 * wind + 0.05 * rng.normal()
        seen = 99 if n % 40 in (5, 6, 7) else np.exp(height + 0.05 * rng.normal())
        lines.append(f"{time:%Y %m %d %H %M} {wind:4.1f} {seen:5.2f}")
    Path("buoy.txt").write_text("\n".join(lines))


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, code in enumerate(blocks(page, "python"))
    ],
)
def test_a_python_example_runs_a_fit(code, capsys):
    exec(code, {"__name__": "example"})
    assert "npSEM" in capsys.readouterr().err


def test_the_guide_s_commands_run():
    lines = "".join(blocks(REPOSITORY / "docs" / "getting-started.md", "sh")).splitlines()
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
