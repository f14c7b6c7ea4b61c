"""A whole batch, from its settings to each file's outcome: `gpufilt.run`."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Generator, Iterable
from pathlib import Path
from typing import Any, Literal, NamedTuple

from gpufilt import _devices
from gpufilt._base import checks, limits, progress, warning
from gpufilt._files import conversion, formats, staging
from gpufilt._files.image import COMPRESSIONS, Encoding, Reading
from gpufilt._jobs import checking, planning, scheduling, signals, usage
from gpufilt._jobs.batch import Batch
from gpufilt._jobs.outputs import Outputs
from gpufilt._pipeline.chain import Chain
from gpufilt._pipeline.images import PAGES
from gpufilt._pipeline.pipeline import DEFAULT_BATCH, Pipeline
from gpufilt._threads import limited_to

PathLike = str | os.PathLike[str]


class Outcome(NamedTuple):
    """What became of one input."""

    source: Path
    target: Path | None
    status: Literal["done", "failed", "skipped"]
    error: str | None = None
    notes: tuple[str, ...] = ()
    clipped: int = 0


@dataclasses.dataclass(frozen=True)
class Settings:
    """The flags of `gpufilt run`."""

    format: str | None = None
    device: str = "auto"
    pages: str | None = None
    channel_axis: int | None = None
    overwrite: bool = False
    skip_existing: bool = False
    convert: str = "scale"
    range: tuple[float, float] | None = None
    quality: int | None = None
    compression: str | None = None
    raw: bool = False
    max_pixels: int = limits.FILE_PIXELS
    threads: int | None = None
    batch_size: int = DEFAULT_BATCH
    scheduler: str | None = None
    wait_for_workers: float = 20

    def __post_init__(self) -> None:
        for name in ("overwrite", "skip_existing", "raw"):
            checks.flag(name, getattr(self, name))
        if self.overwrite and self.skip_existing:
            raise ValueError("give overwrite or skip_existing, and not both")
        checks.choice("convert", self.convert, conversion.METHODS)
        checks.integer("max_pixels", self.max_pixels, 1)
        checks.integer("batch_size", self.batch_size, 1)
        checks.real("wait_for_workers", self.wait_for_workers, 0)
        optional: list[tuple[Any, ...]] = [
            (checks.choice, "pages", PAGES),
            (checks.choice, "compression", COMPRESSIONS),
            (checks.integer, "channel_axis"),
            (checks.integer, "quality", 1, 100),
            (checks.integer, "threads", 1, limits.THREADS),
        ]
        for check, name, *allowed in optional:
            if getattr(self, name) is not None:
                check(name, getattr(self, name), *allowed)


def _batch(steps: list[Any], settings: Settings) -> Batch:
    chain = Chain(steps)
    checking.check_steps(steps, chain)
    # A cluster's GPUs are its own; here only the name can be checked.
    with contextlib.suppress(RuntimeError) if settings.scheduler else contextlib.nullcontext():
        _devices.gpus_for(settings.device)
    return Batch(
        chain,
        {"pages": settings.pages, "channel_axis": settings.channel_axis},
        settings.device,
        settings.batch_size,
        Reading(settings.max_pixels, settings.raw),
        Outputs(
            chain,
            settings.convert,
            None if settings.range is None else conversion.checked_range("--range", settings.range),
            Encoding(settings.quality, settings.compression),
            settings.max_pixels,
        ),
        staging.Committer(overwrite=settings.overwrite, resumes=settings.skip_existing),
    )


class Run:
    """A batch that has been checked and planned, and has not yet touched a file."""

    def __init__(
        self, inputs: list[Path], output: str, steps: list[Any], settings: Settings
    ) -> None:
        self._settings, self._batch = settings, _batch(steps, settings)
        self.board = progress.Board()
        several = self._batch.outputs.are_numbered
        extension = None
        if settings.format:
            extension = checks.choice(
                "--format", str(settings.format).lower().lstrip("."), formats.WRITTEN
            )
            formats.WRITTEN[extension].require()
        self.plan = plan = planning.plan(
            inputs, output, extension, settings.overwrite, settings.skip_existing, several
        )
        if not (plan.jobs or plan.existing or plan.unreadable):
            others = usage.counted(plan.strays + len(plan.passed_over), "other file")
            named = usage.passed_over(plan.passed_over)
            raise usage.UsageError("\n  ".join([f"no images were found; {others} skipped", *named]))
        self._batch.outputs.reserved = planning.numbered_names(
            [*plan.jobs, *plan.existing], several
        )

    def outcomes(self, say: Callable[[str], None]) -> Generator[Outcome, None, None]:
        """Do the jobs, and go on past those that fail. `say` is told of a wait for a cluster."""
        settings = self._settings
        reports = scheduling.reports(
            self._batch,
            self.plan.jobs,
            settings.scheduler,
            settings.wait_for_workers,
            say,
            self.board,
        )
        with limited_to(settings.threads), contextlib.closing(reports):
            for job, error, notes, clipped, _ in reports:
                yield Outcome(*job, "failed" if error else "done", error, notes, clipped)


def run(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    steps: Pipeline | str | Iterable[str | Callable[..., Any]],
    **options: Any,
) -> list[Outcome]:
    """Filter files, folders and Zarr stores, as ``gpufilt run`` does.

    Whatever would refuse the command raises an error before any file is touched. A file that
    fails stops no other, and a warning says how many did.

    Parameters
    ----------
    inputs : path or iterable of path
    output : path
        A folder, or a file for a single input.
    steps : Pipeline, or iterable of str or callable
    **options
        The command's flags, with underscores: `format`, `device`, `pages`, `channel_axis`,
        `overwrite`, `skip_existing`, `convert`, `range`, `quality`, `compression`, `raw`,
        `max_pixels`, `threads`, `batch_size`, `scheduler` and `wait_for_workers`.

    Returns
    -------
    list of named tuple
        For each input its `source` and `target`, its `status` ('done', 'failed' or 'skipped'),
        the `error` of a failure, `notes` on what changed or was left out, and how many values
        were `clipped`. A picture in a folder that cannot be read is skipped, with the reason as
        its note.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gf.io.write(f"{folder}/a.png", np.eye(4, dtype=np.uint8))
    ...     [each.status for each in gf.run(f"{folder}/a.png", f"{folder}/b.png", ["median:3"])]
    ['done']
    """
    known = [field.name for field in dataclasses.fields(Settings)]
    for name in sorted(options.keys() - known):
        raise TypeError(
            f"run() got an unexpected keyword argument {name!r}.{checks.suggestion(name, known)}"
        )
    paths = list(map(Path, [inputs] if isinstance(inputs, str | os.PathLike) else inputs))
    pipeline_steps = steps.steps if isinstance(steps, Pipeline) else steps
    listed = (
        [pipeline_steps]
        if isinstance(pipeline_steps, str) or callable(pipeline_steps)
        else list(pipeline_steps)
    )
    if not paths or not listed:
        raise ValueError(f"{'steps' if paths else 'inputs'} must not be empty")
    batch = Run(paths, os.fspath(output), listed, Settings(**options))
    with signals.passed_on():
        finished = list(batch.outcomes(warning.warn))
    outcomes = [
        *(
            Outcome(Path(error.filename), None, "failed", str(error))
            for error in batch.plan.unreadable
        ),
        *(Outcome(*job, "skipped") for job in batch.plan.existing),
        *(Outcome(path, None, "skipped", notes=(why,)) for path, why in batch.plan.passed_over),
        *finished,
    ]
    if errors := [outcome.error for outcome in outcomes if outcome.error]:
        warning.warn(f"{usage.counted(len(errors), 'input')} failed, first {errors[0]}")
    for line in usage.passed_over(batch.plan.passed_over):
        warning.warn(line)
    return outcomes


run.__module__ = "gpufilt"
