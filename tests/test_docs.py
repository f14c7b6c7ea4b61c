"""The docstrings' examples, the code in the manual, and the example scripts all run."""

import doctest
import re
import runpy
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import gpufilt
from docs._tools import pictures
from gpufilt._base import limits
from gpufilt._calls.entry import CATALOGUE
from gpufilt._cli.main import build_parser
from tests import scipy_suite
from tests.public import public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
DOCUMENTED = {
    name: value
    for name, value in public_objects().items()
    if ".ndimage." not in name and ".Image" not in name
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if not name.endswith("__call__")])
def test_docstring_examples(name):
    example = doctest.DocTestParser().get_doctest(
        DOCUMENTED[name].__doc__, {"gf": gpufilt, "np": np}, name, None, 0
    )
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0 == outcome.failed


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def name_of(page):
    return page.with_suffix("").as_posix().removeprefix(f"{ROOT.as_posix()}/docs/")


@pytest.mark.parametrize("name", ["index", *map(name_of, sorted(ROOT.glob("docs/tasks/*.md")))])
def test_following_a_page_gives_its_picture(name, tmp_path):
    drawn = pictures.draw(name, tmp_path)
    ours, shown = (gpufilt.io.read(f / drawn.name).array for f in (tmp_path, ROOT / "docs/images"))
    assert np.abs(gpufilt.gaussian(ours - shown.astype("f4"), 3, channel_axis=-1)).mean() < 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_and_links(page):
    namespace, before = {"__name__": "manual"}, dict(CATALOGUE)
    try:
        for code in blocks(page, "python") if name_of(page) not in pictures.PAGES else ():
            exec(compile(code, str(page), "exec"), namespace)
    finally:
        CATALOGUE.clear()
        CATALOGUE.update(before)
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("gpufilt "):
            options = build_parser().parse_args(shlex.split(line, comments=True)[1:])
            gpufilt.Pipeline([step for step in getattr(options, "filter", []) if "@" not in step])
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_manual_names_every_filter_limit_and_known_failure():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in CATALOGUE if not re.search(rf"`(effects\.)?{name}`", text)] == []
    assert [
        name for name, value in vars(limits).items() if name.isupper() and f"{value:,}" not in text
    ] == []
    assert [reason for reason in scipy_suite.KNOWN_FAILURES.values() if reason not in text] == []


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda script: script.stem
)
def test_examples_draw_a_figure(script, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    plt.switch_backend("agg")
    runpy.run_path(str(script))
    plt.close("all")
    assert gpufilt.io.read(f"{script.stem}.png").array.std() > 10


def test_every_filter_has_a_row_in_the_benchmark():
    from bench import cpu

    assert cpu.filters_without_a_row() == []
