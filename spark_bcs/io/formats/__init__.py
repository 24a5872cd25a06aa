"""File formats, parsed on the executors. Nothing here imports Spark.

Spark's own readers garble other encodings, take CSV columns by position, and drop what follows a JSON
value on its line, all without a word. So Spark at most delivers the bytes.
"""
