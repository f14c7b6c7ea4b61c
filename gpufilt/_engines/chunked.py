"""Dask arrays: each primitive runs on chunks with a halo as wide as its own window."""

import contextlib
import functools
from collections.abc import Iterator
from contextvars import ContextVar

from gpufilt._base.arrays import along
from gpufilt._base.typing import Array, DType
from gpufilt._calls.inputs import run_primitive
from gpufilt._engines import selection
from gpufilt._engines.base import Engine
from gpufilt._graph import primitives as p
from gpufilt._threads import shared_among

_recording: ContextVar[list[p.Window] | None] = ContextVar("gpufilt_windows", default=None)


@contextlib.contextmanager
def recorded_windows() -> Iterator[list[p.Window]]:
    """Collects the window of each primitive that joins a graph within the block."""
    windows: list[p.Window] = []
    token = _recording.set(windows)
    try:
        yield windows
    finally:
        _recording.reset(token)


def _on_chunk(
    op: p.Primitive, dtype: DType, forced: str | None, chunks: int, chunk: Array
) -> Array:
    # The scheduler already runs chunks side by side, so each takes only its share of the threads.
    with selection.use_engine(forced) if forced else contextlib.nullcontext(), shared_among(chunks):
        return run_primitive(op, chunk.copy() if isinstance(op, p.Hysteresis) else chunk, dtype)


class ChunkedEngine(Engine):
    """Builds a graph, whose chunks go to their own engine or to the one forced now."""

    def __init__(self, forced: str | None) -> None:
        self._forced = forced

    def apply(self, op: p.Primitive, image: Array, dtype: DType, out: Array = None) -> Array:
        if isinstance(op, p.Ridges | p.Hysteresis | p.Thin):
            if max(image.numblocks[-2:]) > 1:
                raise ValueError(
                    "canny and thin cannot be chunked along the axes that they filter, because an "
                    "edge or a region may reach across the whole image. Rechunk those axes to -1; "
                    "other axes may stay chunked"
                )
            return self._mapped(op, image, dtype, {})
        window = op.window
        if (windows := _recording.get()) is not None:
            windows.append(window)
        if isinstance(op, p.ExtremePixel):
            image = image.rechunk({op.channel_axis: -1})
        depths = {
            a: max(window.before[a], window.after[a]) for a in window.axes if image.numblocks[a] > 1
        }
        # A halo as long as its axis leaves nothing to gain from chunks.
        whole = {axis: -1 for axis, depth in depths.items() if depth >= image.shape[axis]}
        mode = "nearest" if window.mode == "valid" else window.mode
        plain = op._replace(window=window._replace(mode=mode, step=(1,) * image.ndim))
        halos = {axis: depth for axis, depth in depths.items() if axis not in whole}
        result = self._mapped(
            plain, image.rechunk(whole), dtype, halos, wraps=mode == "wrap"
        ).rechunk(image.chunks)
        for axis, length in enumerate(window.output_shape(image.shape)):
            start, step = window.before[axis] - window.lead[axis], window.step[axis]
            result = result[along(axis, slice(start, start + length * step, step))]
        return result

    def _mapped(
        self,
        op: p.Primitive,
        image: Array,
        dtype: DType,
        halos: dict[int, int],
        wraps: bool = False,
    ) -> Array:
        # At the image's own edges a chunk gets no halo, and its engine applies the border rule.
        function = functools.partial(_on_chunk, op, dtype, self._forced, image.npartitions)
        depth = {axis: halos.get(axis, 0) for axis in range(image.ndim)}
        meta = image._meta.astype(dtype)
        return image.map_overlap(
            function, depth=depth, boundary="periodic" if wraps else "none", meta=meta, dtype=dtype
        )
