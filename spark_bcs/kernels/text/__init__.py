"""Text: its characters, signs, turns, fields and passages."""
