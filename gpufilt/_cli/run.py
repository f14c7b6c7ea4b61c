"""`gpufilt run`."""

import argparse
import collections
import contextlib
import sys
import time

from tqdm import tqdm

from gpufilt import _devices
from gpufilt._base import checks
from gpufilt._cli import usage
from gpufilt._files import conversion, formats
from gpufilt._files.image import Encoding
from gpufilt._jobs import planning, probing, scheduling
from gpufilt._jobs.batch import Batch
from gpufilt._pipeline.chain import Chain
from gpufilt._threads import set_threads


def _batch(options: argparse.Namespace) -> Batch:
    chain = Chain(options.filter)
    probing.check_steps(options.filter, chain)
    # A cluster's GPUs are its own; here only the name can be checked.
    with contextlib.suppress(RuntimeError) if options.scheduler else contextlib.nullcontext():
        _devices.gpus_for(options.device)
    if options.threads:
        set_threads(options.threads)
    return Batch(
        chain,
        {"pages": options.pages, "channel_axis": options.channel_axis},
        options.device,
        options.batch_size,
        options.convert,
        options.range and conversion.checked_range("--range", options.range),
        Encoding(options.quality, options.compression),
        options.raw,
        options.max_pixels,
        options.overwrite,
        options.skip_existing,
    )


def main(options: argparse.Namespace) -> int:
    """Filter every input, and go on past those that fail."""
    start = time.perf_counter()
    with usage.checking():
        batch = _batch(options)
        extension = options.format and checks.choice(
            "--format", options.format.lower().lstrip("."), formats.BY_EXTENSION
        )
        plan = planning.plan(
            options.inputs,
            options.output,
            extension,
            options.overwrite,
            options.skip_existing,
            batch.numbers_outputs,
        )
    if not (plan.jobs or plan.existing or plan.unreadable):
        raise usage.UsageError(
            f"no images were found; {usage.counted(plan.strays, 'other file')} skipped"
        )
    batch.reserved = planning.numbered_names(plan.jobs, batch.numbers_outputs)
    for error in plan.unreadable:
        usage.say(f"failed: {error}")

    done, failed, notes = 0, len(plan.unreadable), collections.Counter[str]()
    bar = tqdm(total=len(plan.jobs), unit="file", leave=False, disable=options.quiet or None)
    reports = scheduling.reports(batch, plan.jobs, options.scheduler, options.wait_for_workers)
    with bar, contextlib.closing(reports):
        for report in reports:
            bar.update()
            notes.update(report.notes)
            done, failed = done + (not report.error), failed + bool(report.error)
            if report.error:
                bar.write(f"gpufilt: failed: {report.error}", sys.stderr)
            elif report.clipped:
                advice = "choose --range, --convert normalize, or a type that holds them"
                bar.write(
                    f"gpufilt: {report.job.target}: {usage.counted(report.clipped, 'value')} clipped; {advice}",
                    sys.stderr,
                )
    for note, count in notes.items():
        usage.say(f"{note} ({usage.counted(count, 'file')})")
    if not options.quiet:
        skipped = [f"{plan.existing:,} skipped as existing"] * bool(plan.existing)
        skipped += [f"{usage.counted(plan.strays, 'non-image file')} skipped"] * bool(plan.strays)
        skipped += [f"{usage.counted(plan.hidden, 'hidden folder')} skipped"] * bool(plan.hidden)
        summary = ", ".join([f"{usage.counted(done, 'file')} done", f"{failed:,} failed", *skipped])
        print(f"{summary} in {time.perf_counter() - start:.1f} s")
    return usage.SOME_FAILED if failed else usage.DONE
