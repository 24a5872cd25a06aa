"""Spark as an engine: in this process's JVM, or behind Spark Connect."""
