"""MkDocs calls this on each page. It adds what the package itself knows."""

import os
import re
from typing import Any
from unittest import mock

import gpufilt
from gpufilt._cli.main import build_parser

_HELP = "<!-- Each command's help goes here. -->"


def _help() -> str:
    parser: Any = build_parser()
    commands = parser._subparsers._group_actions[0].choices
    with mock.patch.dict(os.environ, COLUMNS="90"):
        sections = (f"## {name}\n\n```text\n{c.format_help()}```" for name, c in commands.items())
        return "\n\n".join(sections)


def _linked(cell: re.Match[str]) -> str:
    """The first cell of a row in the catalogue, with each name as a link to its reference."""

    def link(code: re.Match[str]) -> str:
        path = code[1].split(".")
        if path[-1] not in (getattr(gpufilt, path[0]) if path[1:] else gpufilt).__all__:
            return code[0]
        return f"[{code[0]}][gpufilt.{code[1]}]"

    return re.sub(r"`([\w.]+)`", link, cell[0])


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "filters.md":
        return re.sub(r"(?m)^\| `[^|]*", _linked, markdown)
    return markdown.replace(_HELP, _help()) if _HELP in markdown else markdown
