"""The cuda engine: our own RawKernels, launched through CuPy."""
