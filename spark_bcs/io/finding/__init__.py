"""Finding the files that an input names. Start at `listing`."""
