"""NumPy's masked arrays, for the filters that take a `mask`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gpufilt._base import arrays, host
from gpufilt._calls import execution
from gpufilt._calls.request import within_mask
from gpufilt._graph import ops
from gpufilt._graph.values import Trace, is_tracing


def is_masked(array: Any) -> bool:
    """Whether this is a masked array that a filter can give back as one."""
    return arrays.is_instance(array, "numpy.ma", "MaskedArray") and not is_tracing()


def call(
    function: Callable[..., Any], images: int, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """A filter's result as a masked array. Its first `images` arguments are images."""
    options, masked = dict(kwargs), list(filter(is_masked, args[:images]))
    out, given = options.pop("out", None), options.pop("mask", None)
    if out is not None and not is_masked(out):
        raise TypeError("out must be a masked array, like the image, or the mask would be lost")
    plain = [host.host_array("image", np.ma.getdata(image)) for image in args[:images]]
    if any(image.shape != masked[0].shape for image in plain):
        raise ValueError(f"the images must have one shape, not {[image.shape for image in plain]}")
    missing = np.logical_or.reduce([np.ma.getmaskarray(image) for image in masked])
    options |= {} if out is None else {"dtype": out.dtype}
    with Trace() as trace:
        values = [trace.input("image", image) for image in plain]
        gaps = trace.input("the image's mask", missing)
        counted = within_mask(~gaps, values[0], {**options, "mask": given})
        result = function(*values, *args[images:], **options, mask=counted)
        if result.placement:
            spans = zip(result.placement, result.shape, strict=True)
            gaps = ops.region(gaps, [(s.start, s.start + n) for s, n in spans], "constant")
    data, hidden = execution.evaluate(trace, [result, gaps])
    fill = masked[0].fill_value if data.dtype == masked[0].dtype else None
    filtered = np.ma.MaskedArray(data, hidden, fill_value=fill)
    if out is None:
        return filtered
    if out.shape != data.shape:
        raise ValueError(f"out must have the result's shape {data.shape}, not {out.shape}")
    out.data[...], out.mask = data, hidden
    return out
