"""The programs in a page of the manual, run as a reader would."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from study.runner import REPOSITORY

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]
FIRST_PAGES = [PAGES[0], REPOSITORY / "docs" / "getting-started.md"]
RELEASED_PROGRAMS = REPOSITORY / "tests" / "released" / "programs.md"


def code_blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def run_program(code: str, asserts: bool = True) -> None:
    """Run it in the current folder. One that opens with a `torchrun` line runs under that."""
    if not code.startswith("# torchrun"):
        exec(compile(code, "<manual>", "exec", optimize=0 if asserts else 1), {"__name__": "page"})
        return
    Path("train.py").write_text(code)
    launcher = [sys.executable, "-m", "torch.distributed.run", "--local-addr=127.0.0.1"]
    command = [*launcher, *shlex.split(code.splitlines()[0])[2:]]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    print(subprocess.check_output(command, env=environment, text=True, timeout=240), end="")
