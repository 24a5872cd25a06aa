"""Searching a collection for given sets."""
