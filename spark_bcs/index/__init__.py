"""Sketches, band keys and sets on disk, to deduplicate new batches against without the old text."""
