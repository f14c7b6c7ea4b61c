"""The tiles of tile.cuh, through which a window of any shape passes."""

from typing import NamedTuple

from gpufilt._base.typing import Shape
from gpufilt._engines.compiled.layout import Layout, layout_of
from gpufilt._engines.cuda.job import Frame, Job, frame, rounded_up, row_lengths, tiles
from gpufilt._engines.cuda.source import PACK
from gpufilt._graph.primitives import Window

WIDTH = 64
_CHANNELS = 16


def tiled_layout(shape: Shape, window: Window) -> Layout:
    """The geometry for these tiles."""
    return layout_of(shape, window, _CHANNELS)


def pairs_up(job: Job) -> bool:
    """Whether the card compares two of the image's keys in one instruction."""
    dtype = job.image.dtype
    least = {1: 80, 2: 90}.get(dtype.itemsize)
    return dtype.kind != "f" and least is not None and job.card.capability >= least


def pitch_for(layout: Layout, pixels: int) -> int:
    """The cells in a shared row, for so many of the window's pixels."""
    return rounded_up(WIDTH + (pixels - 1) * layout.channels + PACK - 1, PACK)


class Tile(NamedTuple):
    """Its fields are the kernels' constants."""

    threads: int
    run: int
    pitch: int
    paired: bool = False
    margin: int = 0

    @property
    def height(self) -> int:
        """Of one part."""
        return self.threads // WIDTH * self.run

    def cells(self, rows: int) -> int:
        """For so many of the window's rows."""
        return (self.height + rows - 1) * self.pitch

    def frame(self, job: Job, layout: Layout) -> Frame:
        """A layout cut into these."""
        height, width = self.height * (1 + self.paired), WIDTH
        across = tiles(row_lengths(layout)[1], width - 2 * self.margin)
        plan = frame(job, layout, height - 2 * self.margin, across)
        plan.constants.update(
            RUN=self.run, PITCH=self.pitch, PAIRED=self.paired, MARGIN=self.margin
        )
        return plan
