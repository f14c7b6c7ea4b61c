"""Filtering a video along time removes noise and passers-by, and keeps the scene sharp."""

import _gallery
import numpy as np
from skimage import data

import gpufilt as gf

scene = data.camera()[::2, ::2]
video = (scene + np.random.default_rng(0).normal(0, 25, (31, *scene.shape))).clip(0, 255)
for time, frame in enumerate(video):
    frame[190:220, 8 * time : 8 * time + 20] = 255
panels = {
    "one frame": video[15],
    "gaussian in time": gf.gaussian(video, 3, axes=0)[15],
    "median in time": gf.median(video, 15, axes=0)[15],
}
_gallery.save("video_in_time.png", panels)
