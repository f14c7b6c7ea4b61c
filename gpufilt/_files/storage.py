"""Reads a file of any format, and writes one into a staging folder."""

import contextlib
import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from gpufilt._base import deferred
from gpufilt._base.errors import FileError
from gpufilt._base.typing import Array
from gpufilt._files import depth, formats, sidecars, stacks, staging, tiff, verifying, video
from gpufilt._files.following import described_as_is
from gpufilt._files.image import Encoding, Image, Reading, with_extras, with_notes
from gpufilt._files.metadata import xmp
from gpufilt._files.staging import Staged
from gpufilt._files.stores import writing


def _as_stored(image: Image, source: formats.Format) -> Image:
    """With what is true of a picture in any format."""
    if image.xmp and (alone := xmp.without_attachments(image.xmp)) != image.xmp:
        note = "the clip or the gain map that its XMP points to is left out"
        image = with_notes(image.replace(xmp=alone), note)
    if source.is_compressed and source is not formats.TIFF:
        return with_extras(image, coding=tiff.DEFLATED)
    return image


def _read(path: Path, how: Reading, stretches: bool) -> list[Image]:
    source = formats.by_content(path)
    source.require()
    images = source.read(path, how)
    images = [images] if isinstance(images, Image) else images
    if source.is_picture and not source.is_video:
        images = stacks.stacked(images)
        images = [depth.stretched(image) for image in images] if stretches else images
        images[0] = sidecars.attached(images[0], path)
    images = [_as_stored(image, source) for image in images]
    images = [i.replace(array=_named(i.array, path), mask=_named(i.mask, path)) for i in images]
    return list(map(described_as_is, images))


def _named(array: Array, path: Path) -> Array:
    """A deferred array finds its file's damage late, and must name it as `load` would have."""
    if not deferred.is_deferred(array):
        return array

    def fetch(box: deferred.Box) -> Array:
        with reading(path):
            return array.read(box)

    return array.derived(array.shape, fetch, array.grain)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Within the block, whatever is wrong with a file's content is a ValueError that names it."""
    try:
        yield
    except (MemoryError, ImportError, FileError):
        raise
    except Exception as error:  # Each decoder has its own types for a damaged file.
        if isinstance(error, OSError) and error.filename:
            raise
        cause = getattr(error, "strerror", None) or error or type(error).__name__
        raise FileError(f"cannot read {path}: {cause}") from error


def load(path: Path, how: Reading, *, stretches: bool = True) -> list[Image]:
    """The images in a file.

    Counts of an odd depth are spread over their type if it `stretches`, but never raw ones.
    """
    with reading(path):
        return _read(path, how, stretches and not how.raw)


def frames_of_video(path: Path, how: Reading, group_bytes: int = 0) -> Iterator[Image]:
    """They are decoded as they are taken."""
    with reading(path), contextlib.closing(video.frames(path, how, group_bytes)) as frames:
        yield from map(described_as_is, frames)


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
    area: Path, path: Path, images: Iterable[Image], encoding: Encoding
) -> tuple[list[Staged], list[str]]:
    """Write images that fit into one file of the format, and give the files made and any notes.

    For a video they are its frames, of which few are held at a time.
    """
    target = formats.by_name(path)
    target.require()
    listed = [] if target.is_video else list(images)
    if target.write is None:
        group = listed[0].extras["pyramid"].root if "pyramid" in listed[0].extras else None
        staging.check_replaceable(path, is_store=True, group=group)  # Before hours of work.
        temporary = staging.hidden_in(
            area, path.absolute().name
        )  # A job that resumes finds it again.
        return [Staged(temporary, path)], writing.write(temporary, path, listed, encoding)
    _check_not_shared(path, listed)
    temporary = staging.hidden_in(area)
    with io.FileIO(temporary, "x+") as raw, _CheckedFile(raw) as file:
        encoding = encoding._replace(extension=path.suffix[1:].lower())
        notes = target.write(file, listed or images, encoding)
        if path.exists():  # The old content must not go before the new is safe.
            file.flush()
            os.fsync(raw.fileno())
    if target.is_picture and not target.is_video:
        notes += verifying.differences(temporary, listed, target, encoding.quality, notes)
    beside = sidecars.of(listed[0], path) if "world" in target.holds else {}
    files = [Staged(staging.hidden_in(area), final, True) for final in beside]
    for sidecar in files:
        sidecar.temporary.write_bytes(beside[sidecar.final])
    return [*files, Staged(temporary, path)], notes
