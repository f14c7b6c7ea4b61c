"""Random functions of filters and arithmetic, which run on plain arrays too."""

import numpy as np

import gpufilt as gf
from tests.reference import PADDING

# Values stay small whole numbers, so that every step is exact and no rounding can hide a fault.
_TYPES = ["u1", "i2", "u2", "i4", "i8", "f2", "f4", "f8"]


def _stencil(rng, filtered, modes):
    count = int(rng.integers(1, len(filtered) + 1))
    axes = tuple(rng.permutation(filtered)[:count].tolist())
    size = [int(rng.integers(1, 8 if count < 3 else 4)) for _ in axes]
    options = {
        "axes": axes,
        "mode": str(rng.choice(modes)),
        "cval": int(rng.integers(9)),
        "origin": [int(rng.integers(-(n // 2), (n + 1) // 2)) for n in size],
    }
    footprint = rng.random(size) < 0.6
    footprint.flat[rng.integers(footprint.size)] = True
    window = {"size": size} if rng.random() < 0.6 else {"footprint": footprint}
    weights, masks = rng.integers(-2, 3, size), [rng.integers(-1, 3, n) for n in size]
    signed = options | {"mode": options["mode"].replace("shrink", "mirror")}
    bounded = options if "size" in window else signed  # No window may be empty.
    return [
        lambda x: gf.median(x, **window, **options),
        lambda x: gf.maximum(x, **window, **bounded),
        lambda x: gf.opening(x, **window, **bounded),
        lambda x: gf.correlate(x, weights, **signed) % 61,
        lambda x: gf.convolve_separable(x, masks, dtype="i4", **signed) % 61,
        # Larger and then smaller again.
        lambda x: gf.minimum(
            gf.pad(
                x, [(n // 2, (n - 1) // 2) for n in size], axes=axes, mode=PADDING[sum(size) % 5]
            ),
            size,
            axes=axes,
            mode="valid",
        ),
    ][rng.integers(6)]


def _arithmetic(rng):
    number, dtype = int(rng.integers(1, 9)), str(rng.choice(_TYPES))
    return [
        lambda a, b: (a + b) % 61,
        lambda a, b: (a * number - b) % 61,
        lambda a, b: np.maximum(a, b) // number,
        lambda a, b: np.where(a > b, a, number),
        lambda a, b: np.clip(abs(a.astype("i2") - b), number, 50).astype(dtype),
        lambda a, b: ((a != b) & (a > number)).astype(dtype) * a,
    ][rng.integers(6)]


def _last_step(rng, axes):
    """One that may round, change the shape or look at the whole image."""
    mode = str(rng.choice(PADDING))
    return [
        lambda x: x,
        lambda x: x,
        lambda x: gf.gaussian(x, 1.5, axes=axes, mode=mode, dtype="f4"),
        lambda x: gf.mean(x, 3, axes=axes, mode="valid", dtype="f4"),
        lambda x: gf.normalize(x, axes=axes, dtype="f4"),
        lambda x: gf.laplacian_pyramid(x, 3, axes=axes, mode=mode)[1],
        lambda x: gf.pad(x, 9, axes=axes, mode=mode),
    ][rng.integers(7)]


def _planes(rng):
    """A shape, and the axes of planes whose rows can be streamed."""
    plane = int(rng.integers(16, 75)), int(rng.integers(100, 260))
    return [(plane, (0, 1)), ((*plane, 3), (0, 1)), ((2, *plane), (1, 2))][rng.integers(3)]


def random_case(seed, steps=8, *, is_planar=False):
    """A function that returns a tuple, and its arrays. The last of them is broadcast."""
    rng = np.random.default_rng(seed)
    ranges = [
        [(1, 300)],
        [(1, 30), (60, 150)],
        [(1, 25), (22, 60), (3, 5)],
        [(1, 8), (1, 12), (60, 90)],
    ]
    shape = tuple(int(rng.integers(*bounds)) for bounds in ranges[rng.integers(4)])
    filtered, modes = tuple(range(len(shape))), [*PADDING, "wrap", "shrink", "frame"]
    if is_planar:
        shape, filtered = _planes(rng)
        modes = [mode for mode in modes if mode != "wrap"]
    narrow = tuple(n if rng.random() < 0.5 else 1 for n in shape)
    arrays = [rng.integers(0, 61, s).astype(rng.choice(_TYPES)) for s in (shape, shape, narrow)]
    if rng.random() < 0.3:
        arrays[0] = np.asfortranarray(arrays[0])[::-1]
    program = []
    for made in range(2, 2 + steps):
        recent, any_earlier = int(rng.integers(max(made - 2, 0), made)), int(rng.integers(-1, made))
        if rng.random() < 0.5:
            program.append((_stencil(rng, filtered, modes), [recent]))
        else:
            program.append((_arithmetic(rng), [recent, any_earlier]))
    results = [1 + steps, *rng.integers(0, 2 + steps, rng.integers(3)).tolist()]
    endings = [_last_step(rng, filtered[:2]) for _ in results]

    def function(first, second, broadcast):
        values = {-1: broadcast, 0: first, 1: second}
        for made, (step, operands) in enumerate(program, 2):
            values[made] = step(*(values[index] for index in operands))
        return tuple(ending(values[index]) for ending, index in zip(endings, results, strict=True))

    return function, arrays
