"""An echo is a convolution with a few spikes."""

import matplotlib.pyplot as plt
import numpy as np

import gpufilt as gf

rate = 8000
seconds = np.arange(rate // 4) / rate
note = np.sin(2 * np.pi * 440 * seconds) * np.exp(-25 * seconds)
room = np.zeros(rate)
room[:: rate // 5] = 0.55 ** np.arange(5)
echoed = gf.convolve(note, room, mode="full")

figure, plots = plt.subplots(3, sharex=True, figsize=(8, 4.5), layout="constrained")
for plot, (title, samples) in zip(
    plots, {"note": note, "room": room, "echo": echoed}.items(), strict=True
):
    plot.plot(np.arange(len(samples)) / rate, samples, linewidth=0.6)
    plot.set_ylabel(title)
plots[-1].set_xlabel("seconds")
figure.savefig("audio_echo.png")
