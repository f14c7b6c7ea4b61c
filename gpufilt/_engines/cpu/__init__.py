"""The cpu engine: vectorised, threaded C++ loops."""
