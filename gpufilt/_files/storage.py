"""Reading a file, and writing one so that no partial file ever bears the final name."""

import contextlib
import io
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from gpufilt._devices import to_numpy
from gpufilt._files import arrays, formats
from gpufilt._files.image import Image


def load(path: Path, max_pixels: int) -> Image:
    """The image in a file. Whatever is wrong with its content is a ValueError that names it."""
    try:
        return formats.by_content(path).read(path, max_pixels)
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # Each decoder has its own types for a damaged file.
        if isinstance(error, OSError) and error.filename:
            raise
        raise ValueError(f"cannot read {path}: {error or type(error).__name__}") from error


class _CheckedFile(io.BufferedWriter):
    """Hides its descriptor. Given one, NumPy writes through C, and can miss that the disk is full."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _hidden_beside(path: Path) -> Path:
    return path.with_name(f".gpufilt-{secrets.token_hex(6)}.part")


@contextlib.contextmanager
def _renamed_when_done(path: Path, overwrite: bool) -> Iterator[Path]:
    temporary = _hidden_beside(path)
    try:
        yield temporary
        if os.path.lexists(path) and not (overwrite and (path.is_file() or arrays.is_zarr(path))):
            raise FileExistsError(f"{path} exists already")
        if path.is_dir():  # A folder cannot be renamed over another.
            previous = path.rename(_hidden_beside(path))
            temporary.rename(path)
            _remove(previous)
        else:
            if path.is_file():
                shutil.copymode(path, temporary)
            temporary.replace(path)
    finally:
        _remove(temporary)


def store(path: Path, image: Image, quality: int | None, overwrite: bool) -> None:
    """Write an image that its format can hold."""
    write = formats.by_name(path).write
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    with _renamed_when_done(path.absolute(), overwrite) as temporary:
        if write is None:
            arrays.write_zarr(temporary, image)
            return
        with io.FileIO(temporary, "x") as raw, _CheckedFile(raw) as file:
            write(file, image.replace(array=to_numpy(image.array)), quality)
            if path.exists():  # The old content must not go before the new is safe.
                file.flush()
                os.fsync(raw.fileno())
