"""Decisions that both compiled engines share, made in Python."""
