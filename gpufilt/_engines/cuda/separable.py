"""Plans the kernel that filters y and x together."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufilt._base.typing import Shape, Weights
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._engines.compiled.splitting import Splittable, planar_masks
from gpufilt._engines.cuda.job import Grid, Job, divisor, frame, packed, row_lengths, tiles
from gpufilt._engines.cuda.launch import Launch
from gpufilt._engines.cuda.source import PACK
from gpufilt._graph import per_image
from gpufilt._graph import primitives as p

LARGEST_FUSED_MASK = 33
# A box costs an instruction for about every second pixel of its side, so large ones go elsewhere.
LARGEST_FUSED_BOX, _WIDEST_HALO = 256, 128
_THREADS, _CHANNELS = 128, 4


def fused_layout(shape: Shape, window: p.Window) -> Layout:
    """The geometry for this kernel."""
    return layout_of(shape, window, _CHANNELS)


def _halo(layout: Layout) -> int:
    return (layout.size[-1] - 1) * layout.channels


def fits(op: Splittable, layout: Layout) -> bool:
    """Whether the kernel can take a planar stencil."""
    longest = LARGEST_FUSED_MASK if isinstance(op, p.Separable) else LARGEST_FUSED_BOX
    return max(layout.size) <= longest and _halo(layout) <= _WIDEST_HALO and max(layout.step) <= 2


def used_taps(masks: Sequence[Weights], skip_zeros: bool) -> str:
    """The body of a macro that gives a term's taps as a bit set."""
    sets = [sum(1 << k for k, w in enumerate(mask) if w or not skip_zeros) for mask in masks]
    return f"((term) ? {sets[-1]}ull : {sets[0]}ull)"


class _Tile(NamedTuple):
    lanes: int
    rows: int
    width: int
    threads: int = _THREADS

    @property
    def height(self) -> int:
        return self.threads // self.lanes * self.rows

    def count(self, layout: Layout) -> int:
        across = tiles(row_lengths(layout)[1], self.width)
        return math.prod(layout.shape[:-2]) * tiles(layout.out_shape[-2], self.height) * across


def _tile(job: Job, layout: Layout, skew: int, sum_bytes: int) -> _Tile:
    """The width that wastes the fewest lanes, and the height that suits the window and the card."""
    step, options = layout.step[-1], []
    most_rows = 1 if layout.out_shape[-2] == 1 else 32 // sum_bytes
    for lanes in (32, 64, 128):
        whole = PACK if step == 1 else math.lcm(PACK, layout.channels)
        width = (lanes * PACK - skew - _halo(layout)) // step // whole * whole
        options += [_Tile(lanes, most_rows, width)] * (width > 0)
    # Narrow tiles have more bands, which share rows in the cache.
    best = min(options, key=lambda tile: tile.count(layout) * (1 + tile.lanes / 2000))
    # A block twice as tall as the window reads little of the image twice, but the card must be filled.
    if best.height < 2 * (layout.size[-2] - 1):
        best = best._replace(threads=2 * _THREADS)
    while best.threads > max(best.lanes, _THREADS // 2) and not job.card.is_filled_by(
        best.count(layout)
    ):
        best = best._replace(threads=best.threads // 2)
    return best


def _table(job: Job, filters: Sequence[p.Separable], layout: Layout) -> list[Any]:
    """The kernel's `Masks` for each image, and the planes in one."""
    widened = (per_image.widened(op, job.window) for op in filters)
    rows = [
        np.concatenate([*planar_masks(op.terms[0], layout), (op.keep, op.offset)]) for op in widened
    ]
    return [
        np.array(rows, job.value),
        job.geometry(divisor(math.prod(layout.shape[:-2]) // len(rows))),
    ]


def fused(job: Job, op: Splittable, filters: Sequence[p.Separable] = ()) -> Launch:
    """Filter y and x in one launch. With `filters`, `op` is the widest, and each image has its own."""
    layout = fused_layout(job.image.shape, op.window)
    (size_y, size_x), (step_y, step_x) = layout.size[-2:], layout.step[-2:]
    weighted = op if isinstance(op, p.Separable) else p.Separable(op.window, ())
    terms = [planar_masks(term, layout) for term in weighted.terms] or [(np.ones(1), np.ones(1))]
    downs, acrosses = zip(*terms, strict=True)
    growth = max(np.abs(downs).sum(), 1) * max(np.abs(acrosses).sum(), 1) + abs(weighted.keep)
    masks = [*downs, *acrosses]
    if job.fixed and weighted.terms:  # It has one mask, and the kernel passes over the other.
        masks = [job.weights(weighted.mask) if len(mask) > 1 else np.ones(1) for mask in masks]

    skew = -layout.before[-1] * layout.channels % PACK
    tile = _tile(job, layout, skew, len(terms) * max(job.value.itemsize, 4))
    plan = frame(job, layout, tile.height, tiles(row_lengths(layout)[1], tile.width))
    offset, skip_zeros = job.offset(getattr(op, "offset", 0)), weighted.skip_zeros or job.is_finite
    constants = {
        "SIZE_Y": size_y,
        "SIZE_X": size_x,
        "STEP_Y": step_y,
        "STEP_X": step_x,
        "TERMS": len(terms),
        "MAGNITUDE": weighted.magnitude,
        "KEEP": weighted.keep != 0,
        "LANES": tile.lanes,
        "ROWS": tile.rows,
        "WIDTH": tile.width,
        "SKEW": skew,
        "PER_IMAGE": bool(filters),
        "ODD_DOWN": sum(job.needs_differences(mask) << term for term, mask in enumerate(downs)),
        "ODD_ACROSS": sum(
            job.needs_differences(mask) << term for term, mask in enumerate(acrosses)
        ),
        "USED_DOWN(term)": used_taps(downs, skip_zeros and not filters),
        "USED_ACROSS(term)": used_taps(acrosses, skip_zeros and not filters),
    }
    arguments = [
        plan.argument,
        *(
            _table(job, filters, layout)
            if filters
            else [packed(job.value, *masks, weighted.keep, offset)]
        ),
        job.fill,
        job.prescale(growth if weighted.terms else size_y * size_x),
    ]
    sums = len(terms) * tile.height * tile.lanes * PACK * job.value.itemsize
    grid = Grid(plan.tiles, tile.threads, sums + 8 * (tile.height * step_y + size_y))
    return job.launch(
        "fused", plan.constants | constants, grid, arguments, rows=row_lengths(layout)
    )
