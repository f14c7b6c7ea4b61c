"""A filter's call on traced values that have facts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gpufilt._calls.entry import Entry
from gpufilt._calls.facts import units
from gpufilt._calls.facts.call import Call
from gpufilt._calls.facts.leaving_out import LeavingOut
from gpufilt._calls.facts.opacity import WithOpacity
from gpufilt._graph.facts import Facts
from gpufilt._graph.values import Value, as_value, current_trace


def has_facts(args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether an argument, or the first level of a pyramid, has any."""
    for argument in (*args, *kwargs.values()):
        if type(argument) in (list, tuple) and argument:
            argument = argument[0]
        if type(argument) is Value and argument.facts is not None:
            return True
    return False


def _parted(
    entry: Entry, function: Callable[..., Any], arguments: Mapping[str, Any]
) -> tuple[Call, list[Value]]:
    """A call's traced inputs, and the call with all its other arguments."""
    options, inputs = dict(arguments), list[tuple[str, Any]]()
    for name in list(options)[: entry.images or 1]:
        given = options.pop(name)
        is_pyramid = not entry.images and isinstance(given, list | tuple)
        inputs += [(name, image) for image in (given if is_pyramid else [given])]
    pictures = len(inputs)
    for name, given in list(options.items()):
        is_beside = name == "guide" or (name == "mask" and entry.takes_mask)
        if not has_facts([given], {}):
            options[name] = given = current_trace().concrete(given)
        if isinstance(given, Value) or (is_beside and given is not None):
            inputs.append((name, options.pop(name)))
    call = Call(entry, function, [name for name, _ in inputs], pictures, options)
    return call, [as_value(name, given) for name, given in inputs]


def filtered(entry: Entry, function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """What a filter returns. `arguments` are in the order of its parameters, defaults included."""
    call, inputs = _parted(entry, function, arguments)
    facts = [value.facts or Facts() for value in inputs]
    first = facts[0]
    if first.units is not None:
        call.options |= units.defaults(call, inputs[0], first.units)
    run = LeavingOut(call, next((each.gaps for each in facts if each.gaps), None))
    if first.opacity is None or not inputs[0].size:
        results = run(inputs)
    else:
        if entry.alpha == "own" and call.options.get("alpha") is None:
            call.options["alpha"] = True
        with_opacity = WithOpacity(call, run, inputs, first.opacity)
        results, inputs = with_opacity(), with_opacity.inputs
    meanings = units.of_results(call, inputs, [each.units for each in facts], results)
    for result, meaning in zip(results, meanings, strict=True):
        result.facts = (result.facts or Facts())._replace(units=meaning)
    return call.container(results) if call.container else results[0]
