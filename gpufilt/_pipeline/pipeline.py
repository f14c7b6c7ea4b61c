"""A chain of filters."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from gpufilt import _devices
from gpufilt._core import adoption, arrays, checks
from gpufilt._core.catalogue import CATALOGUE
from gpufilt._core.request import may_hold_colors
from gpufilt._files.image import Image
from gpufilt._pipeline import streaming
from gpufilt._pipeline.layer import Layer
from gpufilt._pipeline.steps import Filter, step_from
from gpufilt._pipeline.streaming import Outcome, Tag

PAGES = ("batch", "volume", "time")
DEFAULT_BATCH = 16
_SHARED = ("axes", "channel_axis", "pages", "mode", "cval", "nan_policy")


def _page_layout(image: Image, pages: str | None) -> dict[str, Any]:
    """`axes` or `batch` for an image's pages. A bare array has none unless they are asked for."""
    ndim, letters = image.array.ndim, image.page_axes
    spatial = [
        axis
        for axis in range(ndim)
        if image.channel_axis is None or axis != image.channel_axis % ndim
    ]
    if image.color is None and pages is not None:
        letters = "I" * max(len(spatial) - 2, 0)
    if pages in (None, "batch") or not letters:
        if pages == "time":
            raise ValueError("it has no pages to filter along time")
        is_leading = spatial[: len(letters)] == list(range(len(letters)))
        return {"batch": len(letters)} if is_leading else {"axes": tuple(spatial[-2:])}
    wanted = "Z" if pages == "volume" else "T"
    # A tagged axis says what it is. A lone one is taken at the caller's word, unless it holds stains.
    index = letters.find(wanted) if len(letters) > 1 or letters == "C" else 0
    if index < 0:
        raise ValueError(f"none of its page axes {letters} is {wanted}, as pages={pages!r} needs")
    return {"axes": (spatial[index], *(spatial[-2:] if pages == "volume" else ()))}


def layer_of(image: Any, shared: Mapping[str, Any]) -> Layer:
    """An array or an `io.Image`, as a pipeline's input."""
    if isinstance(image, Image):
        if shared.get("channel_axis") is not None and image.color is None:
            image = image.replace(
                channel_axis=checks.axis("channel_axis", shared["channel_axis"], image.array.ndim)
            )
        channel = image.channel_axis
        channel = None if channel is None else channel % image.array.ndim - image.array.ndim
        alpha = None if image.color is None else image.alpha
        pages = _page_layout(image, shared.get("pages")) if shared.get("axes") is None else {}
        layer = Layer(image.array, channel, alpha=alpha, **pages)
    elif shared.get("pages") is not None:
        return layer_of(Image(layer_of(image, {}).array), shared)
    else:
        layer = Layer(image, shared.get("channel_axis"))
    if isinstance(layer.array, np.ndarray) or not arrays.is_standard(layer.array):
        layer = layer._replace(array=adoption.host_array("image", layer.array))
    if (axes := shared.get("axes")) is not None:
        layer = layer._replace(axes=tuple(axes) if checks.is_sequence(axes) else (axes,))
    return layer


def as_image(layer: Layer, source: Image) -> Image:
    """A result, with as much of its source's meaning as still applies."""
    colors = (
        1
        if layer.channel_axis is None
        else layer.array.shape[layer.channel_axis] - bool(layer.alpha)
    )
    image = source.replace(
        array=layer.array, channel_axis=layer.channel_axis, alpha=bool(layer.alpha)
    )
    if source.color in ("rgb", "cmyk") and colors == 1:
        image = image.replace(color="gray", icc_profile=None)
    if source.durations and len(source.durations) != layer.array.shape[0]:
        image = image.replace(durations=None)
    return image


class Pipeline:
    """Filters to apply one after another.

    Parameters
    ----------
    steps : iterable of str or callable
        Texts such as ``"gaussian:sigma=2,4:mode=wrap"``, or functions of one array. A step after
        one that returns several arrays runs on each of them, unless it takes a pyramid.

    Examples
    --------
    >>> denoise = gf.Pipeline(["median:3", "mean:3"])
    >>> denoise([3, 3, 99, 3, 9, 9])
    array([3, 3, 5, 7, 9, 9])
    """

    def __init__(self, steps: Iterable[str | Callable[..., Any]]) -> None:
        self._given = (steps,) if isinstance(steps, str) else tuple(steps)
        self._steps = [step_from(step) for step in self._given]
        for step in self._steps:
            if isinstance(step, Filter):
                step.read_files()

    @property
    def steps(self) -> tuple[str | Callable[..., Any], ...]:
        """The steps as they were given."""
        return self._given

    def __repr__(self) -> str:
        return f"Pipeline({list(self._given)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Only public names and the caller's own steps, so that later releases can load it.
        return Pipeline, (self._given,)

    def __call__(self, image: Any, **shared: Any) -> Any:
        """Apply the steps to an array, on its own device, or to an `io.Image`.

        Parameters
        ----------
        image : array or io.Image
            An `io.Image` brings its own channels and pages, and its alpha is respected.
        axes, channel_axis, mode, cval, nan_policy : optional
            For every step that takes them and does not set them itself.
        pages : {'batch', 'volume', 'time'}, optional
            Filter each page alone, pages as the depth of a volume, or along the pages only.

        Returns
        -------
        array or io.Image
            A list of them if the last step gives several.
        """
        return self._shaped(self._chain(self._checked(shared), layer_of(image, shared)), image)

    def map(
        self,
        images: Iterable[Any],
        device: str = "auto",
        *,
        batch_size: int = DEFAULT_BATCH,
        **shared: Any,
    ) -> Iterator[Any]:
        """Apply the steps to each image, lazily, in order and in bounded memory.

        On GPUs each image is uploaded and downloaded once, and host images give host results.

        Parameters
        ----------
        images : iterable of array or io.Image
        device : {'auto', 'cpu', 'cuda', 'cuda:N'}, optional
            'auto' and 'cuda' use every visible GPU.
        batch_size : int, optional
            How many consecutive images of one shape a GPU may take in one launch.
        **shared
            As for calling the pipeline.

        Examples
        --------
        >>> [frame.tolist() for frame in gf.Pipeline(["maximum:3"]).map([[0, 0, 1], [2, 0, 0]])]
        [[0, 1, 1], [2, 2, 0]]
        """
        gpus, size = _devices.gpus_for(device), checks.integer("batch_size", batch_size, 1)
        shared = self._checked(shared)

        def tagged(image: Any) -> tuple[Any, Layer | Exception]:
            try:
                layer = layer_of(image, shared)
                if device == "cpu" and arrays.is_cupy(layer.array):
                    layer = layer._replace(array=_devices.to_numpy(layer.array))
            except (TypeError, ValueError) as error:  # Raised in its turn, after earlier results.
                return None, error
            return image.replace(array=None) if isinstance(image, Image) else None, layer

        def delivered(source: Any, outcome: Outcome) -> Any:
            if isinstance(outcome, Exception):
                raise outcome
            return self._shaped(outcome, source)

        return (delivered(*item) for item in self._stream(map(tagged, images), gpus, size, shared))

    @staticmethod
    def _checked(shared: dict[str, Any]) -> dict[str, Any]:
        for key in shared.keys() - _SHARED:
            raise TypeError(
                f"a pipeline takes no keyword {key!r}.{checks.suggestion(key, _SHARED)}"
            )
        if shared.get("pages") is not None:
            checks.choice("pages", shared["pages"], PAGES)
        return shared

    def _chain(self, shared: Mapping[str, Any], layer: Layer) -> list[Layer]:
        borders = {
            key: value for key, value in shared.items() if key not in ("axes", "channel_axis")
        }
        with _devices.on_device_of(layer.array):
            return functools.reduce(
                lambda layers, step: step(layers, borders), self._steps, [layer]
            )

    def _gives_several(self) -> bool:
        entries = [CATALOGUE[step.name] for step in self._steps if isinstance(step, Filter)]
        return [False, *(entry.several for entry in entries if entry.several or not entry.images)][
            -1
        ]

    def _shaped(self, layers: list[Layer], source: Any) -> Any:
        unpack = (
            functools.partial(as_image, source=source)
            if isinstance(source, Image)
            else operator.attrgetter("array")
        )
        results = [unpack(layer) for layer in layers]
        return results if len(results) != 1 or self._gives_several() else results[0]

    def _stream(
        self,
        items: Iterable[tuple[Tag, Layer | Exception]],
        gpus: list[int],
        batch_size: int,
        shared: Mapping[str, Any],
    ) -> Iterator[tuple[Tag, Outcome]]:
        chain = functools.partial(self._chain, shared)
        if not gpus:
            return ((tag, streaming.attempted(chain, layer)) for tag, layer in items)

        def stack_limit(layer: Layer) -> int:
            # Stacking names the axes, which would hide a colour image from the filters' check.
            is_unclear = layer.channel_axis is layer.axes is None and may_hold_colors(layer.array.shape[layer.batch :])
            knows_batches = all(isinstance(step, Filter) for step in self._steps)
            return batch_size if knows_batches and not is_unclear else 1

        return streaming.on_gpus(chain, items, gpus, stack_limit)


Pipeline.__module__ = "gpufilt"
