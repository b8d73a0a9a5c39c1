"""The direction of imports, and the public docstrings."""

import inspect

import pytest
from importlinter.cli import lint_imports

import torchnpsem
from tests.support import REPOSITORY


def test_a_part_imports_only_from_those_below_it():
    assert lint_imports(str(REPOSITORY / "pyproject.toml"), no_cache=True) == 0


# These are exported to be named in annotations; only the package makes them.
MADE_BY_US = {
    "Evaluation",
    "FilterStream",
    "Outcome",
    "Pairs",
    "Run",
    "Smoother",
    "Table",
    "Units",
}


def public_calls():
    owners = [getattr(torchnpsem, name) for name in torchnpsem.__all__ if name not in MADE_BY_US]
    owners += [torchnpsem.systems.System, *torchnpsem.systems.System.__subclasses__()]
    for owner in owners:
        if inspect.isfunction(owner) or (inspect.isclass(owner) and "__init__" in vars(owner)):
            yield owner
        parts = owner.__mro__ if inspect.isclass(owner) else ()
        own = [part for part in parts if part is owner or "torchnpsem.api" in part.__module__]
        for name in (name for part in own for name in vars(part)):
            member = None if name.startswith("_") else getattr(owner, name)
            if inspect.isfunction(member) or inspect.ismethod(member):
                yield member


@pytest.mark.parametrize("call", list(public_calls()), ids=lambda call: call.__qualname__)
def test_a_public_docstring_gives_every_argument_and_the_result(call):
    text, signature = inspect.getdoc(call) or "", inspect.signature(call)
    if inspect.isfunction(call) and any(
        hasattr(base, call.__name__) for base in defining_class(call).__mro__[1:]
    ):
        assert text  # An override inherits the account of its seam.
        return
    assert [
        name for name in signature.parameters if name != "self" and f"{name}:" not in text
    ] == []
    assert inspect.isclass(call) or signature.return_annotation is None or "Return" in text


def defining_class(function):
    owner, _, _ = function.__qualname__.rpartition(".")
    return getattr(inspect.getmodule(function), owner) if owner else object
