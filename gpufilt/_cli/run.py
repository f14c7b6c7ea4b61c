"""`gpufilt run`."""

import argparse
import collections
import contextlib
import dataclasses
import sys
import time

from tqdm import tqdm

from gpufilt._cli import usage
from gpufilt._jobs.running import Run, Settings
from gpufilt._jobs.usage import checking, counted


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

    done, failed, notes = 0, len(plan.unreadable), collections.Counter[str]()
    bar = tqdm(total=len(plan.jobs), unit="file", leave=False, disable=options.quiet or None)
    with bar, contextlib.closing(batch.outcomes(usage.say)) as outcomes:
        for outcome in outcomes:
            bar.update()
            notes.update(outcome.notes)
            done, failed = done + (not outcome.error), failed + bool(outcome.error)
            if outcome.error:
                bar.write(f"gpufilt: failed: {outcome.error}", sys.stderr)
            elif outcome.clipped:
                advice = "choose --range, --convert normalize, or a type that holds them"
                bar.write(
                    f"gpufilt: {outcome.target}: {counted(outcome.clipped, 'value')} clipped; {advice}",
                    sys.stderr,
                )
    for note, count in notes.items():
        usage.say(f"{note} ({counted(count, 'file')})")
    if not options.quiet:
        skipped = [f"{len(plan.existing):,} skipped as existing"] * bool(plan.existing)
        skipped += [f"{counted(plan.strays, 'non-image file')} skipped"] * bool(plan.strays)
        skipped += [f"{counted(plan.hidden, 'hidden folder')} skipped"] * bool(plan.hidden)
        summary = ", ".join([f"{counted(done, 'file')} done", f"{failed:,} failed", *skipped])
        print(f"{summary} in {time.perf_counter() - start:.1f} s")
    return usage.SOME_FAILED if failed else usage.DONE
