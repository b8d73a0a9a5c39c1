"""What was released keeps working. The files beside this one only ever gain entries."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import typer

from tests.support import code_blocks
from torchnpsem.cli import app

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())
# This default does what it did. Its released word meant something else when it was written out.
RENAMED = {("torchnpsem:NPSEM", "Q"): "'auto'"}


def test_every_name_is_there():
    for name in RELEASED["names"]:
        assert pkgutil.resolve_name(name) is not None


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_binds_as_it_did(name):
    now = inspect.signature(pkgutil.resolve_name(name)).parameters
    released = RELEASED["signatures"][name]
    for position, (argument, kind, default) in enumerate(released):
        assert now[argument].kind.name == kind
        assert default is None or repr(now[argument].default) == RENAMED.get(
            (name, argument), default
        )
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == argument
    added = set(now) - {argument for argument, _, _ in released}
    assert all(now[argument].default is not inspect.Parameter.empty for argument in added)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_keeps_its_flags(command):
    flags = typer.main.get_command(app).commands[command].params
    now = {flag.opts[0]: flag.required for flag in flags}
    assert RELEASED["flags"][command].items() <= now.items()
    assert not any(now[flag] for flag in set(now) - set(RELEASED["flags"][command]))


@pytest.mark.parametrize(
    "code", code_blocks(HERE / "programs.md", "python"), ids=lambda _: "program"
)
def test_a_program_of_the_released_manual_runs(code, buoy_file, capsys):
    exec(code, {"__name__": "example"})
    assert "npSEM" in capsys.readouterr().err
