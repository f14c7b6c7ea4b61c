"""Keywords with texts, as PNG has them. A JPEG's or a GIF's comment has the keyword Comment."""

from collections.abc import Iterable
from typing import NamedTuple

from gpufilt._files.image import Image, with_extras

COMMENT = "Comment"


class Text(NamedTuple):
    """`translation` is an international text's language and keyword, as PNG stores them."""

    keyword: str
    value: str
    translation: bytes | None = None


def attached(image: Image, texts: Iterable[Text]) -> Image:
    """The image with these texts."""
    return with_extras(image, text=tuple(texts) or None)


def from_comment(comment: bytes) -> Text:
    """Comments name no encoding. Latin-1 takes any bytes, and gives the same ones back."""
    return Text(COMMENT, comment.decode("latin-1"))


def comments(image: Image) -> list[bytes]:
    """The texts that a format with nothing but comments can hold."""
    return [
        text.value.encode("latin-1" if text.translation is None else "utf-8")
        for text in image.extras.get("text", ())
        if text.keyword == COMMENT
    ]
