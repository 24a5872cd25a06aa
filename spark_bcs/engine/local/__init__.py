"""Sail, the embedded engine, with the stages, scratch space and join that serve one machine.

Sail runs all of a plan's partitions at once, keeps its shuffles in memory, builds a join's table from the left side
whatever its size, and regroups batches by their rows, which here may have megabytes each. So large data waits in Arrow
files of our own, and Sail is given one partition for each core, which streams its share.
"""
