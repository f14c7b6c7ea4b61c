"""`gpufilt run`."""

import argparse
import collections
import contextlib
import dataclasses
import time
from collections.abc import Iterator

from gpufilt._cli import usage
from gpufilt._cli.meter import Meter
from gpufilt._jobs import resuming
from gpufilt._jobs.running import Run, Settings
from gpufilt._jobs.usage import checking, counted, passed_over


@contextlib.contextmanager
def _telling_how_to_resume(batch: Run) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        stores = (job.target for job in batch.plan.jobs if job.source.is_dir())
        for advice in filter(None, map(resuming.advice, stores)):
            usage.say(advice)
        raise


def main(options: argparse.Namespace) -> int:
    """Filter every input, and go on past those that fail."""
    start = time.perf_counter()
    with checking():
        settings = Settings(
            **{f.name: getattr(options, f.name) for f in dataclasses.fields(Settings)}
        )
        batch = Run(options.inputs, options.output, options.filter, settings)
    plan = batch.plan
    for error in plan.unreadable:
        usage.say(f"failed: {error}")
    for line in passed_over(plan.passed_over):
        usage.say(line)

    done, failed, notes = 0, len(plan.unreadable), collections.Counter[str]()
    with (
        _telling_how_to_resume(batch),
        Meter(len(plan.jobs), batch.board, is_quiet=options.quiet) as meter,
        contextlib.closing(batch.outcomes(usage.say)) as outcomes,
    ):
        for outcome in outcomes:
            meter.finish_one()
            notes.update(outcome.notes)
            done, failed = done + (not outcome.error), failed + bool(outcome.error)
            if outcome.error:
                meter.say(f"failed: {outcome.error}")
            elif outcome.clipped:
                advice = "choose --range, --convert normalize, or a type that holds them"
                meter.say(
                    f"{outcome.target}: {counted(outcome.clipped, 'value')} clipped; {advice}"
                )
    for note, count in notes.items():
        usage.say(f"{note} ({counted(count, 'file')})")
    if not options.quiet:
        skipped = [f"{len(plan.existing):,} skipped as existing"] * bool(plan.existing)
        skipped += [f"{counted(len(plan.passed_over), 'other picture')} skipped"] * bool(
            plan.passed_over
        )
        skipped += [f"{counted(plan.strays, 'non-image file')} skipped"] * bool(plan.strays)
        skipped += [f"{counted(plan.hidden, 'hidden folder')} skipped"] * bool(plan.hidden)
        summary = ", ".join([f"{counted(done, 'file')} done", f"{failed:,} failed", *skipped])
        print(f"{summary} in {time.perf_counter() - start:.1f} s")
    return usage.SOME_FAILED if failed else usage.DONE
