"""Timing for benchmarks."""

import statistics
import time
from collections.abc import Callable, Mapping

Clock = Callable[[Callable[[], object]], float]


def wall_seconds(run: Callable[[], object]) -> float:
    """How long one call takes."""
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def interleaved_medians(
    runs: Mapping[str, Callable[[], object]], seconds: float, clock: Clock = wall_seconds
) -> dict[str, float]:
    """Each contestant's median time. They take turns, so that a noisy moment hits all alike.

    One that has used up its `seconds` sits out the remaining rounds.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
    for round_number in range(201):
        for name, run in runs.items():
            spent = sum(times[name])
            if spent < seconds or (round_number < 3 and spent < 10 * seconds):
                times[name].append(clock(run))
    return {name: statistics.median(taken) for name, taken in times.items()}
