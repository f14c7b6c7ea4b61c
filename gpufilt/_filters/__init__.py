"""The filters, by topic. Each says what to compute and leaves how to the engines."""
