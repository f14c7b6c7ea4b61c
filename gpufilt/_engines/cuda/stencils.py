"""Chooses the arithmetic and the kernel for a stencil."""

from collections.abc import Collection
from typing import Any, NamedTuple, assert_never

from gpufilt._base import recording
from gpufilt._engines import flatness
from gpufilt._engines.compiled.precision import bilateral_real
from gpufilt._engines.cuda import (
    direct,
    large_ranks,
    lines,
    lowering,
    separable,
    small_ranks,
    transforms,
    windows,
)
from gpufilt._engines.cuda.card import Card
from gpufilt._engines.cuda.expressions import End
from gpufilt._engines.cuda.job import Job
from gpufilt._engines.cuda.launch import Launch, Run
from gpufilt._engines.cuda.source import key_type
from gpufilt._graph import primitives as p
from gpufilt._graph.nodes import Node


class Step(NamedTuple):
    """A launch, or several of a kind. `spent` are arrays of its own that it has now done with."""

    run: Run
    family: str
    spent: tuple[Node, ...] = ()

    @classmethod
    def of(cls, launch: Launch, *spent: Node) -> "Step":
        """For one launch."""
        return cls(launch, launch.family, spent)


def _job(card: Card, node: Node, ends: list[End], largest: int) -> Job:
    op, image = node.op, node.operands[0]
    assert isinstance(op, p.Stencil)
    assert not isinstance(op, p.BoxVariance)
    job = Job(card, image, node, op.window, "RANK", key_type(image.dtype), ends, largest)
    if isinstance(op, p.Extreme):
        # NaN takes the winning key to propagate, and the losing one to be omitted.
        operation = "MAXIMUM" if op.maximum else "MINIMUM"
        return job._replace(operation=operation, nan_key_is_top=op.maximum != op.omit_nan)
    if isinstance(op, p.NonFlat):
        return job._replace(operation="MAXIMUM" if op.maximum else "MINIMUM", value=node.dtype)
    if isinstance(op, p.Bilateral):
        return job._replace(operation="WEIGHTED", value=bilateral_real(op, image.dtype, node.dtype))
    if isinstance(op, p.Rank | p.PixelRank):
        return job if isinstance(op, p.Rank) else job._replace(operation="PIXEL_RANK")
    if isinstance(op, p.Weighted) and op.is_per_image:
        return job._replace(operation="WEIGHTED", value=node.operands[1].dtype)
    operation, fixed = (
        "MEAN" if isinstance(op, p.BoxMean) else "WEIGHTED",
        lowering.fixed_point(node),
    )
    value = fixed.dtype if fixed else lowering.real_for(op, image.dtype, node.dtype)
    return job._replace(operation=operation, value=value, fixed=fixed)


def _dense(job: Job, op: p.Dense | p.Weighted, read: Collection[Node]) -> list[Step]:
    order = tuple(range(len(job.image.shape)))
    weights: Any = job.out.operands[-1]
    if isinstance(op, p.Dense):
        order = lowering.by_column(job.image.shape, op.window)
        weights = job.weights(op.weights).transpose(order).copy()
    if transforms.pays(job, op):
        if recording.current():
            raise recording.NotSymbolicError  # Its pieces are as many as the lengths say.
        transform = transforms.Transform(job, read, weights, order)
        last = windows.dense(job, op, weights, transform.estimates)
        return [Step(transform.run, "Fourier"), Step.of(last, transform.estimates)]
    if isinstance(op, p.Weighted) and len(op.window.axes) == 1:
        return [Step.of(lines.along_axis(job, op, weights))]
    return [Step.of(windows.dense(job, op, weights, None))]


def _split_or_fused(job: Job, op: p.Separable | p.BoxMean | p.Extreme) -> Launch:
    if separable.fits(op, separable.fused_layout(job.image.shape, op.window)):
        return separable.fused(job, op)
    if isinstance(op, p.Separable):
        return lines.along_axis(job, op)
    return lines.box_along_axis(job, op.offset if isinstance(op, p.BoxMean) else 0)


def steps_for(
    card: Card, node: Node, ends: list[End], read: Collection[Node], largest: int
) -> list[Step]:
    """For a lowered stencil, whose source is computed from the arrays that it may `read`."""
    job, op = _job(card, node, ends, largest), node.op
    assert isinstance(op, p.Stencil)
    is_real = node.dtype.kind == "f"
    match op:
        case p.Dense():
            return _dense(job, flatness.on_grid(op, job.value) if is_real else op, read)
        case p.Weighted():
            if not op.is_per_image:
                return _dense(job, op, read)
            launch = separable.fused(job, p.Separable(op.window, ()), table=node.operands[1])
        case p.Separable():
            launch = _split_or_fused(job, flatness.on_grid(op, job.value) if is_real else op)
        case p.Extreme() if op.footprint is not None:
            launch = windows.runs(job, op.footprint)
        case p.BoxMean() | p.Extreme():
            launch = _split_or_fused(job, op)
        case p.Rank() if small_ranks.fits(job, op):
            launch = small_ranks.network(job, op)
        case p.Rank() | p.PixelRank():
            launch = large_ranks.sorted_tiles(job, op)
        case p.NonFlat():
            launch = direct.non_flat(job, op)
        case p.Bilateral():
            launch = direct.bilateral(job, op)
        case p.BoxVariance():
            raise AssertionError("a variance has been spelt out")
        case _:
            assert_never(op)
    return [Step.of(launch)]
