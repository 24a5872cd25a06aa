"""Stored sketches as the input of a run. The sets that they were made from are not at hand."""
