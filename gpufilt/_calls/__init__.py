"""Takes arrays in, traces a call, finds its plan, and hands the results back."""
