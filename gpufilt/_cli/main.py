"""The arguments of every command."""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path

import gpufilt
from gpufilt._base import checks, limits, optional
from gpufilt._cli import usage
from gpufilt._files import formats, staging
from gpufilt._files.conversion import METHODS
from gpufilt._files.image import COMPRESSIONS
from gpufilt._jobs import signals
from gpufilt._jobs.usage import UsageError
from gpufilt._pipeline.images import PAGES
from gpufilt._pipeline.pipeline import DEFAULT_BATCH

_RUN_EXAMPLES = """examples:
  gpufilt run photos/ -o out/ -f median:3 -f gaussian:sigma=2,4:mode=wrap
  gpufilt run in.png -o out.png -f canny:50:150
  gpufilt run stack.tif -o out.tif -f median:3 --pages volume
  gpufilt run in.mp4 -o out.mp4 -f deinterlace -f median:3

exit status: 0 all done, 1 some files failed, 2 bad usage"""


def _formats() -> str:
    lines = ["formats:"]
    for entry in formats.FORMATS:
        module = "zarr" if entry is formats.ZARR else entry.module
        remarks = [f"with gpufilt[{optional.extra_of(module)}]"] if module else []
        remarks += ["written as .mkv"] * (entry.extensions[0] not in formats.WRITTEN)
        text = " ".join(f".{name}" for name in entry.extensions) + "".join(
            f"; {r}" for r in remarks
        )
        lines += textwrap.wrap(
            text, 78, initial_indent=f"  {entry.name:22}", subsequent_indent=" " * 24
        )
    return "\n".join(lines)


def _whole(low: int, high: float = float("inf")) -> Callable[[str], int]:
    def integer(text: str) -> int:
        try:
            return checks.integer("it", int(text.replace(",", "")), low, high)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return integer


def _add_run(run: argparse.ArgumentParser) -> None:
    add = run.add_argument
    add(
        "inputs",
        nargs="+",
        type=Path,
        metavar="INPUT",
        help="pictures, stacks, videos, Zarr stores or folders",
    )
    add("-o", "--output", required=True, help="a folder, or a file for a single input")
    add(
        "-f",
        "--filter",
        action="append",
        required=True,
        metavar="STEP",
        help="see `gpufilt filters`; repeat to chain",
    )
    add("--format", metavar="EXTENSION", help="of the outputs; default: each input's own")
    add("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    add(
        "--pages",
        choices=PAGES,
        help="filter pages and frames one by one (the default), as a volume, or along time",
    )
    add("--channel-axis", type=int, metavar="AXIS", help="for .npy and Zarr, which do not say")
    existing = run.add_mutually_exclusive_group().add_argument
    existing("--overwrite", action="store_true", help="replace existing outputs, and inputs")
    existing("--skip-existing", action="store_true", help="resume: leave existing outputs alone")
    add(
        "--convert",
        choices=METHODS,
        default="scale",
        help="for results that the format cannot hold",
    )
    add(
        "--range",
        nargs=2,
        type=float,
        metavar=("LOW", "HIGH"),
        help="what --convert makes black and white",
    )
    add(
        "--quality",
        type=_whole(1, 100),
        help="1 to 100; default: 95 for JPEG and AVIF, 90 for HEIC, 88 for video, and otherwise lossless",
    )
    add(
        "--compression",
        choices=COMPRESSIONS,
        help="of TIFF and Zarr; default: each input's own, if that was lossless",
    )
    add("--raw", action="store_true", help="filter the stored numbers, such as palette indices")
    add(
        "--max-pixels",
        type=_whole(1),
        default=limits.FILE_PIXELS,
        metavar="N",
        help="refuse larger files (default %(default)s)",
    )
    add(
        "--threads",
        type=_whole(1, limits.THREADS),
        metavar="N",
        help="default: the CPUs that this process may use",
    )
    add(
        "--batch-size",
        type=_whole(1),
        default=DEFAULT_BATCH,
        metavar="N",
        help="images in one GPU launch",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="send the work to a dask.distributed cluster that shares these paths",
    )
    add(
        "--wait-for-workers",
        type=_whole(0),
        default=20,
        metavar="SECONDS",
        help="how long the cluster may be without workers (default %(default)s)",
    )
    add("-q", "--quiet", action="store_true", help="no progress bar and no summary")


def build_parser() -> argparse.ArgumentParser:
    """The parser for all commands."""
    parser = argparse.ArgumentParser(
        prog="gpufilt",
        description="Fast image filters on CPUs and GPUs.",
        epilog=_formats(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gpufilt {gpufilt.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=epilog,
            formatter_class=layout,
            allow_abbrev=False,
        )

    _add_run(command("run", "filter files and folders", f"{_formats()}\n\n{_RUN_EXAMPLES}"))
    command("filters", "list what -f accepts, or describe one filter").add_argument(
        "name", nargs="?", metavar="NAME"
    )
    command("info", "show the engines, instruction set, threads and GPUs")
    selftest = command("selftest", "check every engine on this machine against the portable one")
    selftest.add_argument(
        "names", nargs="*", metavar="NAME", help="the filters to check; default: all"
    )
    bench = command("bench", "time the filters on each device present")
    bench.add_argument(
        "--size",
        type=_whole(16, 1 << 15),
        default=2048,
        help="the image's side (default %(default)s)",
    )
    bench.add_argument(
        "--dtype", choices=("uint8", "uint16", "float32", "float64"), default="float32"
    )
    bench.add_argument("--seconds", type=float, default=0.3, help="for each contestant in each row")
    bench.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("gpufilt-bench"),
        help="the folder for the table, JSON and plot",
    )
    demo = command("demo", "draw a labelled contact sheet of the filters")
    demo.add_argument(
        "image", nargs="?", type=Path, metavar="IMAGE", help="default: a generated scene"
    )
    demo.add_argument("-o", "--output", type=Path, default=Path("gpufilt-demo.png"))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        # A file's name may not fit the terminal's encoding.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = build_parser().parse_args(arguments)
    if arguments is not None:
        return _status(options)
    atexit.register(gc.freeze)  # Collecting every module is a sixth of a small job's time.
    with signals.interrupting():
        status = _status(options)
        if status == usage.INTERRUPTED:
            staging.remove_open_areas()
            os._exit(status)  # An orderly exit would report each write that Zarr has abandoned.
    return status


def _status(options: argparse.Namespace) -> int:
    try:
        usage.check_environment()
        status: int = importlib.import_module(f"gpufilt._cli.{options.command}").main(options)
        sys.stdout.flush()
    except UsageError as error:
        usage.say(f"error: {error}")
        return usage.BAD_USAGE
    except KeyboardInterrupt:
        with contextlib.suppress(OSError):  # The terminal may be gone.
            usage.say("interrupted")
            sys.stderr.flush()
        return usage.INTERRUPTED
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return usage.DONE
    except OSError as error:
        usage.say(f"error: {error}")
        return usage.SOME_FAILED
    return status
