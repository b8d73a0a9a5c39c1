"""The code in the README and the manual runs as written, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.support import REPOSITORY, code_blocks, run_command

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]


RELEASED = code_blocks(REPOSITORY / "tests" / "released" / "programs.md", "python")
pytestmark = pytest.mark.usefixtures("buoy_file")
# Their examples are long fits, of what other tests cover.
SLOW_PAGES = ("examples", "networks", "columns")


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(
            code, id=f"{page.stem}-{number}", marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES)
        )
        for page in PAGES
        for number, code in enumerate(code_blocks(page, "python"))
        if code not in RELEASED  # Those run in a test of their own.
    ],
)
def test_a_python_example_runs_and_shows_something(code, capsys):
    if code.startswith("# torchrun"):
        Path("train.py").write_text(code)
        options = shlex.split(code.splitlines()[0])[2:]
        command = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            "--local-addr=127.0.0.1",
            *options,
        ]
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
        print(subprocess.check_output(command, env=environment, text=True, timeout=240), end="")
    else:
        exec(code, {"__name__": "example"})
    assert "".join(capsys.readouterr())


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
