"""Pictures in formats that are not read, so that they can be named with the reason."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

START_BYTES = 600


class _Kind(NamedTuple):
    name: str
    extensions: str
    advice: str
    magic: bytes = rb"(?!)"


_BY_HAND = "convert it to TIFF or PNG"
_KINDS = (
    _Kind("DICOM", "dcm dicom ima", "pydicom gives its array", rb".{128}DICM"),
    _Kind("FITS", "fits fit fts fits.gz fits.fz", "Astropy gives its array", rb"SIMPLE  = "),
    _Kind("NIfTI", "nii nii.gz", "NiBabel gives its array", rb".{344}n[i+]1\0|....n[i+]2\0"),
    _Kind(
        "camera raw",
        "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw x3f",
        "develop it into a TIFF first, as with darktable or rawpy",
        rb"II\*\0....CR\x02|....ftypcrx |FUJIFILMCCD-RAW|IIR[OS]|IIU\0",
    ),
    _Kind(
        "a microscope's own format",
        "czi nd2 lif oib oif oir vsi ims mrxs zvi dm3 dm4",
        "Bio-Formats converts it to OME-TIFF",
    ),
    _Kind("a volume format", "mrc nrrd nhdr mha mhd mgz mnc", "convert it to TIFF or .npy"),
    _Kind("OpenEXR", "exr", _BY_HAND, rb"v/1\x01"),
    _Kind("Radiance HDR", "rgbe", _BY_HAND, rb"#\?(RADIANCE|RGBE)"),
    _Kind("an editor's own format", "psd psb xcf kra", "export it as TIFF or PNG"),
    _Kind("a vector drawing", "svg svgz eps", "render it as PNG"),
    _Kind("a rare picture format", "tga ico pcx dds qoi pfm pam jxr wdp sgi dpx", _BY_HAND),
)


def _reason(kind: _Kind) -> str:
    return f"it is {kind.name}, which gpufilt does not read; {kind.advice}"


def by_name(path: Path) -> str | None:
    """Why a file of this name is not read. Many raw files are TIFFs, with a preview as their page."""
    name = path.name.lower()
    found = (k for k in _KINDS if name.endswith(tuple(f".{e}" for e in k.extensions.split())))
    return next(map(_reason, found), None)


def by_content(start: bytes) -> str | None:
    """Why a file that starts so is not read."""
    return next((_reason(kind) for kind in _KINDS if re.match(kind.magic, start, re.DOTALL)), None)


def reason(path: Path) -> str | None:
    """For a file that has no image's name. Scanners give their files no extension, or a number."""
    if (found := by_name(path)) or not path.is_file():
        return found
    with contextlib.suppress(OSError), path.open("rb") as file:
        return by_content(file.read(START_BYTES))
    return None


def by_kind(path: Path) -> str | None:
    """Why a name that stands for no stored bytes is not opened: a pipe would wait for ever."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        return "it is a pipe, a socket or a device, and no file"
    return None
