"""Cutting the passages that an earlier row has too. Start at `pipeline`."""
