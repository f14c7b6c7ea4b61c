"""Reads a file of any format, and writes one into a staging folder."""

import io
import os
from pathlib import Path

from gpufilt._files import depth, formats, sidecars, stacks, staging
from gpufilt._files.image import Encoding, Image
from gpufilt._files.metadata.following import described_as_is
from gpufilt._files.staging import Staged
from gpufilt._files.stores import writing


def _read(path: Path, max_pixels: int, raw: bool, stretches: bool) -> list[Image]:
    source = formats.by_content(path)
    images = source.read(path, max_pixels, raw)
    images = [images] if isinstance(images, Image) else images
    if source.is_picture:
        images = stacks.stacked(images)
        images = [depth.stretched(image) for image in images] if stretches else images
        images[0] = sidecars.attached(images[0], path)
    return list(map(described_as_is, images))


def load(path: Path, max_pixels: int, *, raw: bool = False, stretches: bool = True) -> list[Image]:
    """The images in a file. Whatever is wrong with its content is a ValueError that names it.

    Counts of an odd depth are spread over their type if it `stretches`, but never when `raw`.
    """
    try:
        return _read(path, max_pixels, raw, stretches and not raw)
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # Each decoder has its own types for a damaged file.
        if isinstance(error, OSError) and error.filename:
            raise
        raise ValueError(f"cannot read {path}: {error or type(error).__name__}") from error


class _CheckedFile(io.BufferedRandom):
    """Hides its descriptor. Given one, NumPy writes through C, and can miss that the disk is full."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def _check_not_shared(path: Path, images: list[Image]) -> None:
    for part in (part for image in images for part in stacks.unstacked(image)):
        files = part.extras["ome"].files if "ome" in part.extras else ()
        if len(files) > 1 and path.resolve() in map(Path.resolve, files):
            raise FileExistsError(
                f"{path} is not replaced: other files of its OME-TIFF set need it"
            )


def stage(
    area: Path, path: Path, images: list[Image], encoding: Encoding
) -> tuple[list[Staged], list[str]]:
    """Write images that fit into one file of the format, and give the files made and any notes."""
    write, temporary = formats.by_name(path).write, staging.hidden_in(area)
    if write is None:
        group = images[0].extras["pyramid"].root if "pyramid" in images[0].extras else None
        staging.check_replaceable(path, is_store=True, group=group)  # Before hours of work.
        return [Staged(temporary, path)], writing.write(temporary, path, images, encoding)
    _check_not_shared(path, images)
    with io.FileIO(temporary, "x+") as raw, _CheckedFile(raw) as file:
        notes = write(file, images, encoding)
        if path.exists():  # The old content must not go before the new is safe.
            file.flush()
            os.fsync(raw.fileno())
    beside = sidecars.of(images[0], path) if formats.by_name(path).is_picture else {}
    files = [Staged(staging.hidden_in(area), final, True) for final in beside]
    for sidecar in files:
        sidecar.temporary.write_bytes(beside[sidecar.final])
    return [*files, Staged(temporary, path)], notes
