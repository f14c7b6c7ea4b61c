"""Plans the kernel that filters y and x together."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpufilt._base import symbols
from gpufilt._base.typing import Shape, Weights
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._engines.compiled.splitting import Splittable, planar_masks
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.job import Job, divisor, frame, packed, rounded_up, row_lengths, tiles
from gpufilt._engines.cuda.launch import Grid, Launch
from gpufilt._engines.cuda.source import PACK
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node

LARGEST_FUSED_MASK = 33
# A box costs an instruction for about every second pixel of its side, so large ones go elsewhere.
LARGEST_FUSED_BOX, _WIDEST_HALO = 256, 128
_THREADS, _MOST_THREADS, _CHANNELS = 128, 256, 4
_LANES, _LEAST_USED_SHARE = (32, 64, 128), 0.75
_Classes = Sequence[tuple[int, int]]
# A radius shares the kernel of the first class that holds it. Two unlike masks have coarser classes,
# since each pair is a kernel.
_RADII = ((0, 0), (1, 1), (2, 2), (1, 4), (5, 5), (6, 6), (7, 8), (9, 12), (13, 16))
_RADII_OF_PAIRS = ((0, 0), (1, 4), (5, 8), (9, 16))
_EVERY_TAP = (1 << LARGEST_FUSED_MASK) - 1


def fused_layout(shape: Shape, window: p.Window) -> Layout:
    """The geometry for this kernel."""
    return layout_of(shape, window, _CHANNELS)


def _halo(layout: Layout) -> int:
    return (layout.size[-1] - 1) * layout.channels


def fits(op: Splittable, layout: Layout) -> bool:
    """Whether the kernel can take a planar stencil."""
    longest = LARGEST_FUSED_MASK if isinstance(op, p.Separable) else LARGEST_FUSED_BOX
    return (
        all(size <= longest for size in layout.size)
        and _halo(layout) <= _WIDEST_HALO
        and max(layout.step) <= 2
    )


@symbols.one_step
def used_taps(masks: Sequence[Weights], skip_zeros: bool) -> str:
    """The body of a macro that gives a term's taps as a bit set."""
    return _by_term([sum(1 << k for k, w in enumerate(m) if w or not skip_zeros) for m in masks])


class _Tile(NamedTuple):
    """The constants of a kernel. They follow from the window, so that a new size compiles nothing."""

    lanes: int
    rows: int
    width: int


def _tile(layout: Layout, skew: int, sum_bytes: int) -> _Tile:
    step = layout.step[-1]
    rows = 1 if layout.out_shape[-2] == 1 else 32 // sum_bytes
    whole = PACK if step == 1 else math.lcm(PACK, layout.channels)
    # Narrow tiles have more bands, which share rows in the cache, but more of their lanes are halo.
    for lanes in _LANES:
        width = (lanes * PACK - skew - _halo(layout)) // step // whole * whole
        if width * step >= _LEAST_USED_SHARE * lanes * PACK or row_lengths(layout)[1] <= width:
            break
    return _Tile(lanes, rows, width)


@symbols.one_step
def _threads(card: Card, tile: _Tile, size_y: int, height: int, columns: int) -> int:
    """For `columns` of tiles. A block twice as tall as the window reads little of the image twice."""
    threads = _THREADS
    if threads // tile.lanes * tile.rows < 2 * (size_y - 1):
        threads = _MOST_THREADS
    while threads > max(tile.lanes, _THREADS // 2):
        if card.is_filled_by(columns * tiles(height, threads // tile.lanes * tile.rows)):
            break
        threads //= 2
    return threads


def _class_of(radius: int, classes: _Classes) -> tuple[int, int]:
    """The least and the greatest radius that share its kernel."""
    return next((least, most) for least, most in classes if radius <= most)


def _classes_for(sizes: Shape) -> _Classes:
    down, across = (_class_of(size // 2, _RADII) for size in sizes)
    return _RADII if down == across or 1 in sizes else _RADII_OF_PAIRS


def _middle_taps(radius: int, size: int) -> int:
    """As a bit set."""
    return ((1 << (2 * radius + 1)) - 1) << (size // 2 - radius)


def _by_term(sets: Sequence[int]) -> str:
    """The body of a macro that gives a term's bit set."""
    return f"((term) ? {sets[-1]}ull : {sets[0]}ull)"


@symbols.one_step
def _centred(mask: Weights, size: int) -> Weights:
    """Among zeros."""
    padded, margin = np.zeros(size, mask.dtype), (size - mask.size) // 2
    padded[margin : margin + mask.size] = mask
    return padded


@symbols.one_step
def _growth(downs: Sequence[Weights], acrosses: Sequence[Weights]) -> float:
    down = across = 0.0
    for first, second in zip(downs, acrosses, strict=True):
        down += sum(map(abs, first.tolist()))
        across += sum(map(abs, second.tolist()))
    return float(max(down, 1) * max(across, 1))


@symbols.one_step
def _reach(mask: Weights) -> int:
    """The radius of a mask that has zeros only at its ends. For any other it is -1."""
    weights = mask.tolist()
    zeros = weights.count(0)
    inner = weights[zeros // 2 : len(weights) - zeros // 2]
    return len(inner) // 2 if len(inner) % 2 == 1 and 0 not in inner else -1


class _Taps(NamedTuple):
    """The masks along one axis, one for each term, and the bit sets that fused.cu takes of them."""

    masks: Sequence[Weights]
    size: int
    used: str
    optional: str
    odd: int


def _filled(job: Job, masks: Sequence[Weights], size: int, classes: _Classes) -> _Taps:
    """With zeros up to the class of the window's radius. Each term uses its own class."""
    size = 2 * _class_of(size // 2, classes)[1] + 1
    used, optional = [], []
    for mask in masks:
        least, most = _class_of(_reach(mask), classes)
        used.append(_middle_taps(most, size))
        optional.append(0 if job.is_finite else used[-1] & ~_middle_taps(least, size))
    filled = [_centred(mask, size) for mask in masks]
    return _Taps(filled, size, _by_term(used), _by_term(optional), 0)


def _taps(job: Job, op: p.Separable, layout: Layout) -> list[_Taps]:
    """Down and across. Masks are filled up to their class of radius, where that changes no result."""
    pairs = [planar_masks(term, layout) for term in op.terms] or [(np.ones(1), np.ones(1))]
    axes, sizes = list(zip(*pairs, strict=True)), layout.size[-2:]
    odd = [sum(job.needs_differences(m) << term for term, m in enumerate(masks)) for masks in axes]
    skips = op.skip_zeros or job.is_finite

    def can_be_filled(mask: Weights) -> bool:
        """Unless they are skipped, a mask's own zeros must pass a NaN on."""
        return _reach(mask) >= 0 if skips else 2 * _reach(mask) + 1 == mask.size

    # An odd mask starts from its own first tap.
    is_long = bool(op.terms) and not any(odd) and any(size > 3 for size in sizes)
    if is_long and all(map(can_be_filled, (*axes[0], *axes[1]))):
        classes = _classes_for(sizes)
        return [_filled(job, *axis, classes) for axis in zip(axes, sizes, strict=True)]
    return [
        _Taps(masks, int(size), used_taps(masks, skips), _by_term([0]), own)
        for masks, size, own in zip(axes, sizes, odd, strict=True)
    ]


def _per_image_taps(job: Job, layout: Layout) -> list[_Taps]:
    """Any tap may be a zero that fills an image's mask up."""
    tested = _by_term([0 if job.is_finite else _EVERY_TAP])
    sizes = map(int, layout.size[-2:])
    return [_Taps([np.ones(size)], size, _by_term([_EVERY_TAP]), tested, 0) for size in sizes]


def fused(job: Job, op: Splittable, table: Node | None = None) -> Launch:
    """Filter y and x in one launch. With a `table`, `op` is only the window of a `Weighted`."""
    layout = fused_layout(job.image.shape, op.window)
    weighted = op if isinstance(op, p.Separable) else p.Separable(op.window, ())
    down, across = _per_image_taps(job, layout) if table else _taps(job, weighted, layout)
    sides = zip(layout.before[-2:], layout.size[-2:], (down.size, across.size), strict=True)
    before = [own + (filled - size) // 2 for own, size, filled in sides]
    layout = layout._replace(
        size=(*layout.size[:-2], down.size, across.size), before=(*layout.before[:-2], *before)
    )
    masks, terms = [*down.masks, *across.masks], len(down.masks)
    if job.fixed and weighted.terms:  # It has one mask, and the kernel passes over the other.
        whole = job.weights(weighted.mask)
        masks = [_centred(whole, m.size) if m.size > 1 else np.ones(1, int) for m in masks]
    skew = int(-before[1] * layout.channels % PACK)
    tile = _tile(layout, skew, terms * max(job.value.itemsize, 4))
    tiles_x = tiles(row_lengths(layout)[1], tile.width)
    columns = math.prod(layout.shape[:-2]) * tiles_x
    threads = _threads(job.card, tile, down.size, layout.out_shape[-2], columns)
    height = threads // tile.lanes * tile.rows
    plan = frame(job, layout, height, tiles_x)
    constants = {
        "SIZE_Y": down.size,
        "SIZE_X": across.size,
        "STEP_Y": layout.step[-2],
        "STEP_X": layout.step[-1],
        "TERMS": terms,
        "MAGNITUDE": weighted.magnitude,
        "KEEP": table is not None or weighted.keep != 0,
        "LANES": tile.lanes,
        "ROWS": tile.rows,
        "WIDTH": tile.width,
        "SKEW": skew,
        "PER_IMAGE": table is not None,
        "ODD_DOWN": down.odd,
        "ODD_ACROSS": across.odd,
        "USED_DOWN(term)": down.used,
        "USED_ACROSS(term)": across.used,
        "OPTIONAL_DOWN(term)": down.optional,
        "OPTIONAL_ACROSS(term)": across.optional,
    }
    if table:
        planes = math.prod(layout.shape[:-2]) // table.shape[0]
        weights = [table, job.geometry(divisor(planes))]
    else:
        weights = [packed(job.value, *masks, weighted.keep, job.offset(getattr(op, "offset", 0)))]
    growth = _growth(down.masks, across.masks) + abs(weighted.keep)
    prescale = job.prescale(growth if weighted.terms else down.size * across.size)
    sums = terms * height * tile.lanes * PACK * job.value.itemsize
    most_inputs = _MOST_THREADS // tile.lanes * tile.rows * layout.step[-2] + down.size
    shared_bytes = sums + 8 * rounded_up(3 + most_inputs, 8)  # See INDICES in fused.cu.
    grid = Grid(plan.tiles, threads, shared_bytes, most_threads=_MOST_THREADS)
    arguments = [plan.argument, *weights, job.fill, prescale]
    return job.launch(
        "fused", plan.constants | constants, grid, arguments, rows=row_lengths(layout)
    )
