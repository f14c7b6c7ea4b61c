"""What each border rule puts outside an image, and what that does to a blur."""

import matplotlib.pyplot as plt
from skimage import data

import gpufilt as gf

photo = data.astronaut()[::4, ::4]
figure, plots = plt.subplots(2, 5, figsize=(11, 4.8), layout="constrained")
for column, mode in zip(plots.T, ("reflect", "mirror", "nearest", "wrap", "constant"), strict=True):
    column[0].imshow(gf.pad(photo, 48, mode=mode, channel_axis=-1))
    column[1].imshow(gf.gaussian(photo, 8, mode=mode, channel_axis=-1))
    column[0].set_title(mode)
for plot in plots.flat:
    plot.set_axis_off()
figure.savefig("borders.png")
