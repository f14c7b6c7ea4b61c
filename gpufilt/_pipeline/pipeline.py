"""A chain of filters."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gpufilt import _devices
from gpufilt._base import arrays, checks
from gpufilt._base.arrays import has_bfloat16
from gpufilt._calls import inputs, labelled, plans, wrappers
from gpufilt._calls.execution import evaluate
from gpufilt._calls.formula import Formula
from gpufilt._calls.log import Logged
from gpufilt._files.image import Image, outline
from gpufilt._graph.values import Trace, Value
from gpufilt._pipeline.chain import Chain, traced
from gpufilt._pipeline.images import PAGES, as_image, operand_of
from gpufilt._pipeline.operand import Operand
from gpufilt._pipeline.steps import Filter
from gpufilt._pipeline.streaming import Outcome

DEFAULT_BATCH = 16
_SHARED = ("axes", "channel_axis", "pages", "mode", "cval", "nan_policy")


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
        self._chain = Chain(self._given)
        # Filters alone are all in their names and arguments, so that like pipelines share a plan.
        filters = self._chain.filters
        is_plain = len(filters) == len(self._given) > 0
        self._filters = tuple(step.spelling for step in filters) if is_plain else None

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
        **shared
            `axes`, `channel_axis`, `mode`, `cval` and `nan_policy` are for every step that takes
            them and does not set them itself. `pages` is 'batch' to filter each page alone,
            'volume' for pages as the depth of a volume, or 'time' for along the pages only.

        Returns
        -------
        array or io.Image
            A list of them if the last step gives several.
        """
        if wrappers.is_compiling():
            return wrappers.compiler().outside_the_compiler(self, [image], shared)
        if has_bfloat16([image]):
            return wrappers.pytorch().in_float32(self, 0, [image], shared)
        if self._filters and (type(image) is Logged or inputs.is_in_memory(image)):
            call = _FILTERS, (image, self._filters), shared, None
            result = plans.take(*call)
            return _FILTERS(call[1], shared, None, call) if result is None else result
        return self._shaped(
            self._chain.apply(self._checked(shared), operand_of(image, shared)), image
        )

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
        if not gpus and self._filters:
            return (self._on_the_host(image, device, shared) for image in images)

        def tagged(image: Any) -> tuple[Any, Operand | Exception]:
            is_narrow = has_bfloat16([image])
            try:
                operand = operand_of(image.float() if is_narrow else image, shared)
                if device == "cpu" and arrays.is_cupy(operand.array):
                    operand = operand.on(_devices.to_numpy)
            except (TypeError, ValueError) as error:  # Raised in its turn, after earlier results.
                return None, error
            if is_narrow or labelled.is_labelled(image):
                return image, operand
            return outline(image) if isinstance(image, Image) else None, operand

        def delivered(source: Any, outcome: Outcome) -> Any:
            if isinstance(outcome, Exception):
                raise outcome
            return self._shaped(outcome, source)

        return (
            delivered(*item) for item in self._chain.stream(map(tagged, images), gpus, size, shared)
        )

    def _on_the_host(self, image: Any, device: str, shared: dict[str, Any]) -> Any:
        """By the way of a single call, which needs no tracing."""
        is_moved = device == "cpu" and arrays.is_cupy(image)
        return self(_devices.to_numpy(image) if is_moved else image, **shared)

    @staticmethod
    def _checked(shared: dict[str, Any]) -> dict[str, Any]:
        for key in shared.keys() - _SHARED:
            raise TypeError(
                f"a pipeline takes no keyword {key!r}.{checks.suggestion(key, _SHARED)}"
            )
        if shared.get("pages") is not None:
            checks.choice("pages", shared["pages"], PAGES)
        return shared

    def _shaped(self, operands: list[Operand], source: Any) -> Any:
        def unpack(operand: Operand) -> Any:
            if isinstance(source, Image):
                return as_image(operand, source=source)
            if labelled.is_labelled(source) and (lineage := operand.lineage):
                return labelled.relabelled(operand.array, source, lineage.spans, lineage.merged)
            return (
                wrappers.pytorch().narrowed(operand.array)
                if has_bfloat16([source])
                else operand.array
            )

        results = [unpack(operand) for operand in operands]
        return results if len(results) != 1 or self._chain.gives_several else results[0]


def _through_filters(image: Any, spellings: Any, /, **shared: Any) -> Any:
    chain = Chain(Filter(name, dict(arguments)) for name, arguments in spellings)
    operands = chain.apply(shared, traced(operand_of(image, Pipeline._checked(shared))))
    results = [operand.array for operand in operands]
    return results if len(results) != 1 or chain.gives_several else results[0]


_FILTERS = Formula(_through_filters, ["image"], {})


def graphs_of(pipeline: Pipeline, image: Any, **shared: Any) -> list[tuple[Trace, list[Value]]]:
    """What a call would compute in each plan. A step that cannot be traced has to be run for that."""
    operand, chain, graphs = operand_of(image, Pipeline._checked(shared)), pipeline._chain, []
    if chain.is_traceable:
        with Trace() as trace:
            return [(trace, [result.array for result in chain.apply(shared, traced(operand))])]

    def noted(trace: Trace, values: list[Value]) -> list[Any]:
        graphs.append((trace, values))
        return evaluate(trace, values)

    chain.apply(shared, operand, noted)
    return graphs


Pipeline.__module__ = "gpufilt"
