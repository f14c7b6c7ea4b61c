"""Bounds on parameters, far above real use, so that a typo cannot exhaust time or memory."""

WINDOW_SIDE = 1 << 20
WINDOW_ELEMENTS = 1 << 22  # For windows that do not split into one pass per axis.
PADDED_ELEMENTS = 1 << 28  # What padding may add, beyond 64 times the image.
DERIVATIVE_SIZE = 31  # Sobel weights grow as 2^size.
GAUSSIAN_ORDER = 16
LEAST_SIGMA = 1e-3  # In pixels, for a derivative.
LEAST_SPACING, SPACING = 1e-12, 10**9  # Its squares and their inverses stay well within float32.
CHANNELS = 64  # For filters that see a whole pixel at once.
HISTOGRAM_BINS = 1 << 24  # For one image.
ITERATIONS = 10_000
LEVELS = 64
FRAMES = 10_000
THREADS = 1024
FILE_PIXELS = 2_000_000_000
