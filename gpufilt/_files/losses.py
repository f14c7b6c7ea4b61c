"""Says what a format drops of an image's meaning, which is no reason to refuse it."""

from collections.abc import Iterator

from gpufilt._files.formats import Format
from gpufilt._files.image import Image
from gpufilt._files.metadata import text
from gpufilt._files.metadata.change import Metadata


def features(image: Image) -> Iterator[tuple[str, str]]:
    """What the image has, as a name in `Format.holds` and as words."""
    keywords = {entry.keyword for entry in image.extras.get("text", ())}
    has_palette = image.palette is not None
    for feature, label, is_there in (
        ("resolution", "the resolution", image.resolution),
        ("profile", "the ICC profile", image.icc_profile),
        ("exif", "EXIF", image.exif),
        ("xmp", "XMP", image.xmp),
        ("iptc", "IPTC", image.iptc),
        ("comments", "comments", text.COMMENT in keywords),
        ("text", "PNG's text chunks", keywords - {text.COMMENT}),
        ("timing", "the frames' timing", image.durations and image.page_axes),
        ("axes", "the meaning of its page axes", image.page_axes not in ("", "I", "T")),
        ("nodata", "the nodata value", image.nodata is not None),
        ("mask", "the mask of missing pixels", image.mask is not None),
        ("palette", "the palette", has_palette),
        (
            "palette_alpha",
            "the palette's transparency",
            has_palette and image.palette.shape[1] == 4,
        ),
    ):
        if is_there:
            yield feature, label
    for key, value in image.extras.items():
        if isinstance(value, Metadata) and value.label:
            yield key, value.label


def of(image: Image, target: Format) -> list[str]:
    """A sentence for each thing that is lost, on the way here or in this format."""
    parts, notes = image.extras.get("parts", ()), list(image.extras.get("notes", ()))
    for key, value in image.extras.items():
        notes += value.notes if isinstance(value, Metadata) and key in target.holds else ()
    notes += [
        f"{target.name} is written without {label}"
        for feature, label in features(image)
        if feature not in target.holds
    ]
    if parts and "pages" in target.holds and "parts" not in target.holds:
        notes.append(f"{target.name} has one set of metadata for all pages, and gets the first's")
    for part in parts:
        notes += of(part.replace(nodata=None, mask=None, palette=None), target)
    return list(dict.fromkeys(notes))
