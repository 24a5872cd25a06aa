"""Runs of tokens that an earlier row has too, and the sentences that they cover. docs/method.md has the method."""
