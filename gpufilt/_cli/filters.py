"""`gpufilt filters`."""

import argparse
import inspect

from gpufilt._calls.catalogue import SHARED_KEYWORDS
from gpufilt._calls.entry import CATALOGUE
from gpufilt._cli import usage
from gpufilt._jobs.usage import checking
from gpufilt._pipeline import parsing

_VALUES = """A step is NAME[:VALUE]...[:KEYWORD=VALUE]... A value is one of:
  2  0.5  wrap  true     a number or a word
  2,4                    one for each axis
  '0,1,0;1,1,1;0,1,0'    the rows of a mask
  'disk(3)'              a mask from gpufilt.masks
  @other.png             an image or a .npy array
`gpufilt filters NAME` describes a filter and all its keywords."""


def _form(name: str, with_shared: bool) -> str:
    parts = [name]
    for parameter in parsing.settable(name):
        key, default = parameter.name, parameter.default
        is_image = len(parts) < CATALOGUE[name].images
        if default is parameter.empty:
            parts.append(f":{'@' * is_image}{key.upper()}")
        elif parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            parts.append(f"[:{key.upper()}]")
        elif with_shared or key not in SHARED_KEYWORDS:
            parts.append(f"[:{key}={str(getattr(default, '__name__', default)).lower()}]")
    return "".join(parts)


def main(options: argparse.Namespace) -> int:
    """List the filters, or describe one."""
    if options.name is None:
        for name, entry in sorted(CATALOGUE.items()):
            summary = (entry.function.__doc__ or "").partition("\n")[0].replace("`", "")
            print(f"{_form(name, with_shared=False)}\n    {summary}")
        print(f"\n{_VALUES}")
        return usage.DONE
    with checking():
        name = parsing.filter_name(options.name)
    print(f"-f {_form(name, with_shared=True)}\n\n{inspect.getdoc(CATALOGUE[name].function)}")
    return usage.DONE
