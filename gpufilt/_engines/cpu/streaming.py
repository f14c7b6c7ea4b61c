"""Whether a pass can stream its rows, as stream.hpp describes, and how wide its strips then are."""

import math
from collections.abc import Collection, Mapping, Sequence

from gpufilt._base import symbols
from gpufilt._base.typing import Shape
from gpufilt._engines.cpu import methods
from gpufilt._engines.cpu.passes import Stage, tiled_for
from gpufilt._engines.cpu.rows import is_instruction, resampled_axes, row_axis
from gpufilt._engines.cpu.tiles import Tiling
from gpufilt._graph import footprints, nodes
from gpufilt._graph import primitives as p
from gpufilt._graph.footprints import Reaches
from gpufilt._graph.graph import in_order
from gpufilt._graph.nodes import Node

_BAND_ROWS = 8  # As in methods.hpp.
# Beyond it, a box's sums depend on where they start, and masks have methods of their own.
_LARGEST_WINDOW = 65
# With fewer rows or elements, tiles are faster: they compute little twice, and join rows into one loop.
_FEWEST_ROWS, _SHORTEST_ROW = 64, 1024
# Each row costs a stage some calls. So strips are as wide as the second-level cache allows.
_ROW_BYTES, _HELD_BYTES = 12 << 10, 640 << 10
_PIXELS_PER_HALO_PIXEL, _NARROWEST_STRIP = 8, 128


def _is_line(reaches: Reaches, rows: int) -> bool:
    """Whether a node is at most a row or a column of a tile, and so is computed at its start."""
    axes = {reach.axis for reach in reaches}
    return rows not in axes or rows + 1 not in axes


def _lies_like_the_tile(node: Node, reaches: Reaches, rows: int) -> bool:
    """Whether a tile needs one plane of it, whose rows are the tile's."""
    own = row_axis(node.shape) - 1
    if own < 0 or (reaches[own].axis, reaches[own + 1].axis) != (rows, rows + 1):
        return False
    outer = reaches[:own]
    return all(r.first == r.last and (r.axis is None or r.axis < rows) for r in outer)


def _may_stream_stencil(op: p.Stencil, node: Node, *, reads_an_array: bool) -> bool:
    window, rows = op.window, row_axis(node.shape) - 1
    if row_axis(node.operands[0].shape) != rows + 1 or not set(window.axes) <= {rows, rows + 1}:
        return False
    if window.mode == "wrap" and not reads_an_array:
        return False
    if isinstance(op, p.Dense) and math.prod(window.size) >= methods.FEWEST_FOURIER_TAPS:
        return False
    return not isinstance(op, p.Weighted) and all(n <= _LARGEST_WINDOW for n in window.size)


def _transposes(op: nodes.Remap, node: Node) -> bool:
    """Whether its source's rows become columns or planes. A band would use little of each cache line."""
    row, source_row = row_axis(node.shape), row_axis(node.operands[0].shape)
    is_column = all(own.axis != row for own in op.maps)  # It is only repeated along the rows.
    splits_rows = any(own.axis is not None and own.axis < row for own in op.maps[source_row:])
    return splits_rows and not is_column


def _may_stream(node: Node, streamed: Collection[Node], computed: Collection[Node]) -> bool:
    """Whether it can be made band by band, from few rows of what is `streamed`."""
    op = node.op
    if is_instruction(node) or isinstance(op, nodes.Reduce):
        return True
    if isinstance(op, nodes.Concat):
        row = row_axis(node.shape)
        # Parts side by side are mostly copied, which goes faster in tiles.
        is_mosaic = op.axis in (row - 1, row)
        return not is_mosaic and all(row_axis(part.shape) == row for part in node.operands)
    if isinstance(op, nodes.Remap):
        (source,) = node.operands
        if _transposes(op, node) or (source in computed and op.mode == "wrap"):
            return False
        return source not in streamed or op.maps[row_axis(source.shape) - 1].step > 0
    if isinstance(op, p.Polyphase):
        rows, (source,) = row_axis(node.shape) - 1, node.operands
        is_planar = resampled_axes(node, op) == (rows, rows + 1) and row_axis(source.shape) > rows
        return is_planar and not (source in computed and op.mode == "wrap")
    if isinstance(op, p.Stencil):
        return _may_stream_stencil(op, node, reads_an_array=node.operands[0] not in computed)
    return False


def _span(reach: footprints.Reach) -> float:
    return reach.last - reach.first


@symbols.one_step
def _strip(values: Sequence[tuple[float, float, Sequence[float]]]) -> int:
    """From each value's bytes for a pixel of the tile, its halo along, and its readers' halos down."""
    held = sum(size * (max(down) + 2 * _BAND_ROWS) for size, _, down in values if max(down) > 0)
    widest = max(size for size, _, _ in values)
    pixels = min(_ROW_BYTES / widest, _HELD_BYTES / max(held, 1))
    halo = max(along for _, along, _ in values)
    return math.ceil(max(pixels, _PIXELS_PER_HALO_PIXEL * halo, _NARROWEST_STRIP))


def _strip_for(streamed: Sequence[Node], reaches: Mapping[Node, Reaches]) -> int:
    def down(node: Node) -> float:
        return _span(reaches[node][row_axis(node.shape) - 1])

    lags: dict[Node, list[float]] = {node: [0] for node in streamed}
    for node in streamed:
        for operand in node.operands:
            if operand in lags:
                lags[operand].append(down(operand) - down(node))
    values = []
    for node in streamed:
        row = row_axis(node.shape)
        along = reaches[node][row]
        size = node.dtype.itemsize * math.prod(node.shape[row + 1 :]) * along.scale
        values.append((size, _span(along) / along.scale, tuple(lags[node])))
    return _strip(tuple(values))


def tiling(
    shape: Shape, stages: Sequence[Stage], stored: Sequence[Node], leaves: Collection[Node]
) -> Tiling | None:
    """For a pass that can stream, if its stencils' kernels can."""
    if len(stages) == 1 or (rows := row_axis(shape) - 1) < 0:
        return None
    if shape[rows] < _FEWEST_ROWS or math.prod(shape[rows + 1 :]) < _SHORTEST_ROW:
        return None
    tiled = list(map(tiled_for, stored))
    reaches = footprints.of(in_order(tiled, leaves), tiled, leaves)
    computed = {member for stage in stages for member in stage.members}
    streamed: dict[Node, None] = {}
    flags = []
    for members, _ in stages:
        node = members[0]
        own = [reaches[tiled_for(member)] for member in members]
        is_line = all(_is_line(each, rows) for each in own)
        flags.append(not is_line)
        if is_line:
            if any(operand in streamed for member in members for operand in member.operands):
                return None
            continue
        if not all(_lies_like_the_tile(tiled_for(node), each, rows) for each in own):
            return None
        if not _may_stream(node, streamed, computed):
            return None
        streamed.update(dict.fromkeys(member for member in members if member in reaches))
    if sum(flags) < 2 or not streamed:
        return None
    strip = symbols.least(_strip_for(list(streamed), reaches), shape[rows + 1])
    return (*[1] * (rows + 1), strip, *shape[rows + 2 :]), True, 0, tuple(flags)
