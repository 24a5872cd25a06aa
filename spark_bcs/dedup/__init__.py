"""Finding near-duplicates. Start at `pipeline`, which calls the modules in `stages`."""
