"""Selection networks: branch-free sequences of min and max that pick one rank.

A window is taken as a few lines of equal length. Each line is sorted once and shared by
the windows that hold it; a pruned network then selects among the sorted lines. Nothing
else is shared between neighbouring windows, on purpose: see docs/architecture.md.

The C++ build runs this file before the package exists, so it imports the standard
library alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

# The 0-1 principle checks a network on every sorted pattern of bits. These bound how many
# patterns the cheap pass and the quadratic pass may take.
_PATTERNS_FOR_IDLE_STEPS = 1 << 15
_PATTERNS_FOR_GREEDY_PRUNING = 1 << 13


class Step(NamedTuple):
    """The larger or the smaller of two earlier values."""

    larger: bool
    a: int
    b: int


class Network(NamedTuple):
    """Values 0 to inputs - 1 are given; step i defines value inputs + i."""

    inputs: int
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]


class _Builder:
    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.steps: list[Step] = []

    def exchange(self, a: int, b: int) -> list[int]:
        self.steps += [Step(False, a, b), Step(True, a, b)]
        last = self.inputs + len(self.steps) - 1
        return [last - 1, last]

    def merge(self, a: list[int], b: list[int]) -> list[int]:
        """Batcher's odd-even merge, for sorted lists of any two lengths."""
        if not a or not b:
            return a + b
        if len(a) == len(b) == 1:
            return self.exchange(a[0], b[0])
        even, odd = self.merge(a[::2], b[::2]), self.merge(a[1::2], b[1::2])
        merged = even[:1]
        for low, high in zip(odd, even[1:], strict=False):
            merged += self.exchange(low, high)
        return merged + odd[len(even) - 1 :] + even[len(odd) + 1 :]

    def sort(self, values: list[int]) -> list[int]:
        if len(values) < 2:
            return values
        half = len(values) // 2
        return self.merge(self.sort(values[:half]), self.sort(values[half:]))

    def select(self, groups: list[list[int]], rank: int) -> int:
        """Merge sorted groups, shortest first, dropping values that cannot have the rank."""
        groups = [group for group in groups if group]
        while len(groups) > 1:
            total = sum(map(len, groups))
            groups.sort(key=len)
            merged = self.merge(groups[0], groups[1])
            too_low = max(0, len(merged) - (total - rank))
            groups = [*groups[2:], merged[too_low : rank + 1]]
            rank -= too_low
        return groups[0][rank]

    def select_across(self, lines: list[list[int]], rank: int) -> int:
        """Sort across the sorted lines too, which rules out two corners of the table."""
        count, length = len(lines), len(lines[0])
        above = count * length - 1 - rank
        groups, too_low = [], 0
        for i in range(length):
            across = self.sort([line[i] for line in lines])
            low = sum((length - i) * (count - j) - 1 > above for j in range(count))
            groups.append([across[j] for j in range(low, count) if (i + 1) * (j + 1) - 1 <= rank])
            too_low += low
        return self.select(groups, rank - too_low)

    def finish(self, outputs: Sequence[int]) -> Network:
        return _without_dead_steps(Network(self.inputs, tuple(self.steps), tuple(outputs)))


def _without_dead_steps(network: Network) -> Network:
    inputs, steps, outputs = network
    live = set(outputs)
    for index in reversed(range(len(steps))):
        if inputs + index in live:
            live.update(steps[index][1:])
    renamed = {value: value for value in range(inputs)}
    kept: dict[Step, int] = {}
    for index, (larger, a, b) in enumerate(steps):
        if inputs + index not in live:
            continue
        if renamed[a] == renamed[b]:
            renamed[inputs + index] = renamed[a]
        else:
            step = Step(larger, renamed[a], renamed[b])
            renamed[inputs + index] = kept.setdefault(step, inputs + len(kept))
    return Network(inputs, tuple(kept), tuple(renamed[value] for value in outputs))


def _sorted_patterns(count: int, length: int) -> list[int]:
    """Per input, an integer with one bit for each way to fill sorted lines with 0 and 1."""
    total = (length + 1) ** count
    inputs = []
    for line in range(count):
        run = (length + 1) ** line
        for position in range(length):
            period = "1" * (run * (position + 1)) + "0" * (run * (length - position))
            inputs.append(int(period * (total // len(period)), 2))
    return inputs


def _evaluate(steps: Sequence[Step], known: list[int]) -> list[int]:
    values = list(known)
    for larger, a, b in steps:
        values.append(values[a] | values[b] if larger else values[a] & values[b])
    return values


def _prune(network: Network, patterns: list[int], *, greedy: bool) -> Network:
    """Bypass steps that never change their operand or, if greedy, never change the result."""
    steps, output = list(network.steps), network.outputs[0]
    values = _evaluate(steps, patterns)
    for index in reversed(range(len(steps))):
        value = network.inputs + index
        for operand in steps[index][1:]:
            if values[operand] == values[value] or (
                greedy
                and _evaluate(steps[index + 1 :], [*values[:value], values[operand]])[output]
                == values[output]
            ):
                steps[index] = Step(False, operand, operand)
                break
    return _without_dead_steps(network._replace(steps=tuple(steps)))


@lru_cache(maxsize=64)
def sorting(length: int) -> Network:
    """A network whose outputs are its inputs in ascending order."""
    builder = _Builder(length)
    return builder.finish(builder.sort(list(range(length))))


def merging(count: int, length: int) -> Network:
    """A network that sorts `count` sorted lines, given one after another."""
    builder = _Builder(count * length)
    lines = [list(range(line * length, (line + 1) * length)) for line in range(count)]
    while len(lines) > 1:
        lines = sorted([*lines[2:], builder.merge(*lines[:2])], key=len)
    return builder.finish(lines[0])


@lru_cache(maxsize=128)
def selection(count: int, length: int, rank: int, *, thorough: bool = False) -> Network:
    """A network that picks `rank` from `count` sorted lines, given one line after another."""
    lines = [list(range(line * length, (line + 1) * length)) for line in range(count)]
    candidates = []
    for method in (_Builder.select, _Builder.select_across):
        builder = _Builder(count * length)
        candidates.append(builder.finish([method(builder, lines, rank)]))
    cases = (length + 1) ** count
    if thorough or cases <= _PATTERNS_FOR_IDLE_STEPS:
        patterns = _sorted_patterns(count, length)
        greedy = cases <= _PATTERNS_FOR_GREEDY_PRUNING
        candidates = [_prune(network, patterns, greedy=greedy) for network in candidates]
    return min(candidates, key=lambda network: len(network.steps))


def as_source(
    network: Network, inputs: Sequence[str], outputs: Sequence[str], *, has_other: bool = False
) -> str:
    """C++ statements over `Key`, `lesser` and `greater`; each input is read when first needed.

    `other(a, b, the lesser)` is the greater.
    """
    lines: list[str] = []
    unread, lessers = dict(enumerate(inputs)), dict[tuple[int, int], int]()

    def use(value: int) -> str:
        if value in unread:
            lines.append(f"const Key v{value} = {unread.pop(value)};")
        return f"v{value}"

    for value, (larger, a, b) in enumerate(network.steps, network.inputs):
        call = f"{'greater' if larger else 'lesser'}({use(a)}, {use(b)})"
        if has_other and larger and (a, b) in lessers:
            call = f"other(v{a}, v{b}, v{lessers[a, b]})"
        elif not larger:
            lessers[a, b] = value
        lines.append(f"const Key v{value} = {call};")
    results = [use(value) for value in network.outputs]
    lines += [f"{name} = {result};" for name, result in zip(outputs, results, strict=True)]
    return "\n".join(lines)


def as_program(network: Network) -> tuple[int, list[tuple[int, int, int, int]]]:
    """The network for an interpreter: a count of scratch slots, and (a, b, lesser, greater).

    Slots are numbered inputs first, then outputs, then scratch; -1 marks an unwanted result.
    """
    inputs, steps, outputs = network
    exchanges: dict[tuple[int, int], list[int]] = {}
    for value, (larger, a, b) in enumerate(steps, inputs):
        exchanges.setdefault((a, b), [-1, -1])[larger] = value
    last_use = {value: index for index, pair in enumerate(exchanges) for value in pair}
    slot = {value: value for value in range(inputs)} | {-1: -1}
    program = []
    for index, value in enumerate(outputs):
        if value < inputs:
            program.append((value, value, inputs + index, -1))
        else:
            slot[value] = inputs + index
    first_scratch = next_scratch = inputs + len(outputs)
    free: list[int] = []
    for index, ((a, b), results) in enumerate(exchanges.items()):
        free += [slot[v] for v in (a, b) if last_use[v] == index and slot[v] >= first_scratch]
        for value in results:
            if value not in slot and free:
                slot[value] = free.pop()
            elif value not in slot:
                slot[value] = next_scratch
                next_scratch += 1
        program.append((slot[a], slot[b], slot[results[0]], slot[results[1]]))
    return next_scratch - first_scratch, program
