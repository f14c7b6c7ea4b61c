"""A stream of frames through every GPU there is, or else through the CPU."""

import _gallery
from skimage import data

import gpufilt as gf

photo = data.astronaut()
frames = (photo[top : top + 256, 128:384] for top in range(0, 256, 4))
pipeline = gf.Pipeline(["median:3", "unsharp_mask:2:1.5"])
results = list(pipeline.map(frames, device="auto", channel_axis=-1))
device = "GPU" if gf.cuda_available() else "CPU"
_gallery.save("gpu_batch.png", {f"frame {i}, {device}": results[i] for i in (0, 21, 42, 63)})
