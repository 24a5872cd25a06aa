"""What a caller's columns mean, as Spark expressions: compared values, conversations, media, ids and groups."""
