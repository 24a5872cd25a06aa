"""Finding near-duplicates. `pipeline` shows the stages in order, and each has a module of its name."""
