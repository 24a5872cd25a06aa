"""From an input's files or table to a DataFrame. Start at `reading`."""
