"""What the released manual shows keeps working. The files beside this one are frozen."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import typer

import torchnpsem
from study.manual import FIRST_PAGES, RELEASED_PROGRAMS, code_blocks, run_program
from tests.support import fitted, hasty, sinus_data
from torchnpsem.cli import app
from torchnpsem.smoothers.base import Smoother

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())
# The first pages' programs run with the manual's tests, for as long as they stand there.
RUN_ELSEWHERE = [code for page in FIRST_PAGES for code in code_blocks(page, "python")]
# These loop for long, whatever the effort.
LONG = ("# torchrun", "import lightning", "optimizer.zero_grad()", "ConvDynamics", "times=times")
QUICK_PROGRAMS = [
    code
    for code in code_blocks(RELEASED_PROGRAMS, "python")
    if code not in RUN_ELSEWHERE and not any(words in code for words in LONG)
]


@pytest.mark.parametrize("name", RELEASED["members"])
def test_a_class_keeps_its_members(name):
    kind = getattr(torchnpsem, name)
    there = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    assert set(RELEASED["members"][name]) <= there


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_binds_as_it_did(name):
    now = inspect.signature(pkgutil.resolve_name(name)).parameters
    released = RELEASED["signatures"][name]
    for position, (argument, kind, default) in enumerate(released):
        assert now[argument].kind.name == kind
        assert default is None or repr(now[argument].default) == default
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == argument
    added = set(now) - {"reading"} - {argument for argument, _, _ in released}
    assert all(now[argument].default is not inspect.Parameter.empty for argument in added)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_keeps_its_flags(command):
    flags = typer.main.get_command(app).commands[command].params
    now = {flag.opts[0]: flag.required for flag in flags}
    assert RELEASED["flags"][command].items() <= now.items()
    assert not any(now[flag] for flag in set(now) - set(RELEASED["flags"][command]))


@hasty
@pytest.mark.parametrize("code", QUICK_PROGRAMS, ids=lambda _: "")
def test_a_program_runs(code, buoy_file, capsys):
    """`experiments/bounds.py` runs them all, at the whole effort and with their asserts."""
    run_program(code, asserts=False)
    assert "".join(capsys.readouterr())


def test_a_smoother_of_one_s_own_gets_what_the_manual_s_example_reads():
    class Looking(Smoother):
        def sweep(self, model, series, reference_path, generator):
            seen.update(dir(model), dir(series))
            return torchnpsem.EnKS().sweep(model, series, reference_path, generator)

    seen = set()
    assert fitted(sinus_data(50)[1], smoother=Looking()).Q > 0
    assert {"R", "diagonal_R", "locality", "memory", "order"} <= seen
    assert {"along", "noise_root", "observe", "predict", "at", "starts", "values", "H"} <= seen
