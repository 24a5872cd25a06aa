"""From text to hashes of tokens and shingles."""
