"""Finding the similar sets within one collection."""
