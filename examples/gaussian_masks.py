"""Gaussian masks and their derivatives."""

import matplotlib.pyplot as plt
import numpy as np

import gpufilt as gf

figure, plots = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for order, plot in enumerate(plots):
    for sigma in (2, 4, 8):
        # Scale normalisation gives the derivatives of all three comparable responses.
        mask = gf.masks.gaussian(sigma, order=order, scale_normalized=True)
        plot.plot(np.arange(len(mask)) - len(mask) // 2, mask, ".-", label=f"sigma {sigma}")
    plot.set_title(f"order {order}")
plots[0].legend()
figure.savefig("gaussian_masks.png")
