"""The commands that measure, and write no rows."""
