"""Memory beyond a call's input and output: python -m bench.memory. Needs Linux."""

from bench.growth import python, report

_SCRIPT = """
import re, numpy as np, gpufilt as gf
from bench.composed import local_contrast
def status(field):
    return int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
image = (np.random.default_rng(0).random({shape}, "f4") * 255).astype("{dtype}")
steps = gf.Pipeline(["median:3", "gaussian:1", "gradient_magnitude"])
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
result = {call}
print(status("VmHWM") - before - sum(r.nbytes for r in (result if type(result) is tuple else [result])))
"""
_PLANE, _LARGE, _VOLUME = (4096, 4096), (12000, 12000), (300, 500, 500)
_QUARTER = 75  # Of the volume, in MB.
CALLS = [
    ("gf.gaussian(image, 8)", _PLANE, "f4", 32),
    ("gf.mean(image, 201)", _PLANE, "f4", 32),
    ("gf.correlate(image, image[:31, :31])", _PLANE, "f4", 32),
    ("gf.erode(image, footprint=gf.masks.disk(25))", _PLANE, "f4", 32),
    ("gf.median(image, 31)", _PLANE, "f4", 32),
    ("gf.median(image, 151)", (1024, 1024), "f8", 100),
    ("gf.local_stretch(image, 15)", _LARGE, "u1", 32),
    ("gf.white_tophat(image, 201)", _LARGE, "u1", 32),
    ("gf.compass(image.T, mode='frame')", _PLANE, "u2", 32),
    ("gf.gaussian(image[::-1, ::2], 40, nan_policy='omit')", (4096, 8192), "f4", 32),
    ("gf.geometric_mean(image, 101, mode='wrap')", _PLANE, "f4", 32),
    ("steps(gf.io.Image(image, -1, 'rgb', True)).array", (*_PLANE, 4), "u1", 32),
    ("local_contrast(image, 20)", _PLANE, "f4", 32),
    ("gf.guided(image, 17, 400, guide=image, channel_axis=-1)", (*_PLANE, 3), "u1", 32),
    ("gf.frangi(image, (1, 2, 4))", (512, 512, 512), "f4", 134),
    ("gf.structure_tensor_eigenvalues(image, 1, 2)", _VOLUME, "f4", _QUARTER),
    ("gf.gaussian(image, 4)", _VOLUME, "f4", _QUARTER),
    ("gf.laplacian_of_gaussian(image, 2)", _VOLUME, "f4", _QUARTER),
    ("steps(image)", _VOLUME, "f4", _QUARTER),
    ("gf.gaussian(image, 2)", _VOLUME, "u1", _QUARTER / 4),
]


def main() -> None:
    """Print the table."""
    print("| call | beyond input and output | limit |\n|---|---|---|")
    for call, shape, dtype, limit in CALLS:
        extra = int(python(_SCRIPT.format(call=call, shape=shape, dtype=dtype)))
        report(f"`{call}`, {' x '.join(map(str, shape))} {dtype}", extra / 1e6, limit, " MB")


if __name__ == "__main__":
    main()
