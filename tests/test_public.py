"""What is public must keep working, so it is pinned; and the layers depend one way only."""

import ast
from pathlib import Path

import pytest

import gpufilt
from tests import public

PACKAGE = Path(gpufilt.__file__).parent


def test_signatures_and_flags_are_the_recorded_ones():
    assert list(public.lines()) == Path(__file__).with_name("public.txt").read_text().splitlines()


@pytest.mark.parametrize("module", public.MODULES, ids=lambda module: module.__name__)
def test_only_the_intended_names_are_public(module):
    assert {name for name in dir(module) if name[0] != "_"} == set(module.__all__)


def test_only_the_intended_modules_are_public():
    assert {path.stem for path in PACKAGE.iterdir() if path.name[0] != "_"} == {
        "effects",
        "io",
        "masks",
        "ndimage",
        "py",
    }


def imported_by(folder):
    nodes = [
        node
        for path in (PACKAGE / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]
    return {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


def test_engines_know_no_filter_and_filters_no_engine():
    assert not [name for name in imported_by("_engines") if "_filters" in name]
    assert not [name for name in imported_by("_filters") if "_engines" in name]
