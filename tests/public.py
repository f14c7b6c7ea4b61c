"""The public interface as text. `python -m tests.public > tests/public.txt` records an addition."""

import inspect

import gpufilt
from gpufilt._cli.main import build_parser
from gpufilt._ndimage.handed_on import HandedOn

MODULES = [gpufilt, gpufilt.effects, gpufilt.io, gpufilt.masks, gpufilt.ndimage]


def public_objects():
    found = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in MODULES
        for name in module.__all__
    }
    found |= {
        "gpufilt.Pipeline.__call__": gpufilt.Pipeline.__call__,
        "gpufilt.Pipeline.map": gpufilt.Pipeline.map,
    }
    found["gpufilt.io.Image.replace"] = gpufilt.io.Image.replace
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


def _signature(value):
    if isinstance(value, HandedOn):
        return " is handed on"
    signature = inspect.signature(value)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return signature.replace(parameters=parameters, return_annotation=signature.empty)


def lines():
    yield from (f"{name}{_signature(value)}" for name, value in public_objects().items())
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            name = "/".join(action.option_strings) or action.dest
            yield f"gpufilt {command} {name} nargs={action.nargs} default={action.default} choices={action.choices}"


if __name__ == "__main__":
    print(*lines(), sep="\n")
