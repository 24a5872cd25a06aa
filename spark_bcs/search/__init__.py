"""Ranking a corpus against queries."""
