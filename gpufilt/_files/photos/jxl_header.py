"""The start of a JPEG XL codestream (ISO 18181-1), of which the codec's binding tells nothing."""

from typing import NamedTuple

from gpufilt._files.metadata import cicp

ALPHA = 0
PRIMARIES, TRANSFERS = (1, 9, 11, 12), (1, 8, 13, 16, 17, 18)  # The code points that it can name.
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_GREY, _XYB, _D65, _CUSTOM, _P3, _DISPLAY_P3 = 1, 2, 1, 2, 11, 12
_DCI, _RELATIVE = 11, 1
# A number is coded as one of four choices, each an offset and a count of bits.
_SIDE = (1, 9), (1, 13), (1, 18), (1, 30)
_ENUM = (0, 0), (1, 0), (2, 4), (18, 6)


class _Bits:
    def __init__(self, data: bytes) -> None:
        self._number, self._length, self.at = int.from_bytes(data, "little"), 8 * len(data), 16

    def take(self, count: int = 1) -> int:
        self.at += count
        if self.at > self._length:
            raise ValueError("it is truncated")
        return self._number >> self.at - count & (1 << count) - 1

    def number(self, *choices: tuple[int, int]) -> int:
        offset, count = choices[self.take(2)]
        return offset + self.take(count)


class Header(NamedTuple):
    """`colors` are code points, or None for a profile or for colours that have none."""

    size: tuple[int, int]
    orientation: int = 1
    bits: int = 8
    depth_at: int = 0  # The place of the two bits that choose an integer depth.
    colors_at: int = 0
    has_tone_mapping: bool = False
    extra_channels: tuple[int, ...] = ()
    is_premultiplied: bool = False
    is_xyb: bool = True
    has_profile: bool = False
    is_grey: bool = False
    colors: tuple[int, int] | None = (cicp.BT709, cicp.SRGB)


def _size(bits: _Bits) -> tuple[int, int]:
    is_small = bits.take()

    def side() -> int:
        return 8 * (bits.take(5) + 1) if is_small else bits.number(*_SIDE)

    height, ratio = side(), bits.take(3)
    return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1] if ratio else side()


def _skip_preview(bits: _Bits) -> None:
    eighths, whole = ((16, 0), (32, 0), (1, 5), (33, 9)), ((1, 6), (65, 8), (321, 10), (1345, 12))
    side = eighths if bits.take() else whole
    bits.number(*side)
    if not bits.take(3):
        bits.number(*side)


def _skip_animation(bits: _Bits) -> None:
    bits.number((100, 0), (1000, 0), (1, 10), (1, 30))
    bits.number((1, 0), (1001, 0), (1, 8), (1, 10))
    bits.number((0, 0), (0, 3), (0, 16), (0, 32))
    bits.take()


def _depth(bits: _Bits) -> int:
    if not bits.take():
        return bits.number((8, 0), (10, 0), (12, 0), (1, 6))
    depth = bits.number((32, 0), (16, 0), (24, 0), (1, 6))
    bits.take(4)
    return depth


def _extra_channel(bits: _Bits) -> tuple[int, bool]:
    """Its kind, and whether the colours are premultiplied by it."""
    if bits.take():
        return ALPHA, False
    kind = bits.number(*_ENUM)
    _depth(bits)
    bits.number((0, 0), (3, 0), (4, 0), (1, 3))
    bits.take(8 * bits.number((0, 0), (0, 4), (16, 5), (48, 10)))
    if kind == 2:  # A spot colour.
        bits.take(64)
    elif kind == 5:  # A sensor's mosaic.
        bits.number((1, 0), (0, 2), (3, 4), (19, 8))
    return kind, kind == ALPHA and bool(bits.take())


def _with_colors(header: Header, bits: _Bits) -> Header:
    if bits.take():
        return header
    has_profile, space = bool(bits.take()), bits.number(*_ENUM)
    header = header._replace(has_profile=has_profile, is_grey=space == _GREY, colors=None)
    if has_profile or space == _XYB or (white := bits.number(*_ENUM)) == _CUSTOM:
        return header
    primaries = cicp.BT709 if space == _GREY else bits.number(*_ENUM)
    if primaries == _CUSTOM or bits.take() or (white != _D65 and primaries != _P3):
        return header
    is_display_p3 = (primaries, white) == (_P3, _D65)
    return header._replace(
        colors=(_DISPLAY_P3 if is_display_p3 else primaries, bits.number(*_ENUM))
    )


def _parsed(bits: _Bits) -> Header:
    header = Header(_size(bits))
    if bits.take():
        return header
    if bits.take():
        orientation = bits.take(3) + 1
        for skip in (_size, _skip_preview, _skip_animation):
            if bits.take():
                skip(bits)
        header = header._replace(orientation=orientation, has_tone_mapping=True)
    header = header._replace(depth_at=bits.at + 1, bits=_depth(bits))
    bits.take()
    extras = [_extra_channel(bits) for _ in range(bits.number((0, 0), (1, 0), (2, 4), (1, 12)))]
    header = header._replace(
        extra_channels=tuple(kind for kind, _ in extras),
        is_premultiplied=any(is_premultiplied for _, is_premultiplied in extras),
        is_xyb=bool(bits.take()),
        colors_at=bits.at,
    )
    return _with_colors(header, bits)


def parsed(codestream: bytes) -> Header:
    """As far as the colours."""
    return _parsed(_Bits(codestream[: 1 << 16]))


def _enum(value: int) -> list[tuple[int, int]]:
    """Its fields, each a number and a count of bits."""
    choice = max(index for index, (offset, _) in enumerate(_ENUM) if offset <= value)
    return [(choice, 2), (value - _ENUM[choice][0], _ENUM[choice][1])]


def with_colors(codestream: bytes, colors: cicp.Cicp) -> bytes:
    """One from our encoder, which calls 8 bits sRGB and all else linear, under other code points."""
    bits = _Bits(codestream[:256])
    header = _parsed(bits)
    if bits.at > header.colors_at + 1:
        bits.number(*_ENUM)  # The rendering intent.
    rest = header.has_tone_mapping + 3  # A default tone mapping, no extensions, a default matrix.
    fields = [(0, 2), *_enum(header.is_grey), *_enum(_DCI if colors.primaries == _P3 else _D65)]
    fields += [] if header.is_grey else _enum(min(colors.primaries, _P3))
    fields += [(0, 1), *_enum(colors.transfer), *_enum(_RELATIVE), (bits.take(rest), rest)]
    at = header.colors_at
    number = int.from_bytes(codestream[:256], "little") & (1 << at) - 1
    for value, count in fields:
        number, at = number | value << at, at + count
    # The frames start at a whole byte.
    return number.to_bytes(-(-at // 8), "little") + codestream[-(-bits.at // 8) :]
