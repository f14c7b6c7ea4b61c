"""Tags that MP4 and QuickTime have no atom for, as phones write them.

FFmpeg writes either the standard atoms or a list of keys, and most players read only the atoms.
"""

import os
from collections.abc import Mapping
from typing import BinaryIO

from gpufilt._files.metadata import boxes

_UTF8 = (1).to_bytes(4) + bytes(4)  # A value's type, and its language.


def add_keys(file: BinaryIO, tags: Mapping[str, str]) -> None:
    """Put a list of keys into the movie's description, which must be the file's last box."""
    *_, movie = boxes.located(file)
    if movie.kind != b"moov" or movie.content - movie.start != 8:
        return
    names, values = (
        [text.encode(errors="surrogateescape") for text in texts] for texts in (tags, tags.values())
    )
    keys = boxes.joined(*((b"mdta", name) for name in names))
    items = (
        (number.to_bytes(4), boxes.joined((b"data", _UTF8 + value)))
        for number, value in enumerate(values, 1)
    )
    listed = boxes.joined(
        (b"hdlr", bytes(8) + b"mdta" + bytes(14)),
        (b"keys", bytes(4) + len(names).to_bytes(4) + keys),
        (b"ilst", boxes.joined(*items)),
    )
    file.seek(0, os.SEEK_END)
    file.write(boxes.joined((b"meta", listed)))
    size = file.tell() - movie.start
    file.seek(movie.start)
    file.write(size.to_bytes(4))
