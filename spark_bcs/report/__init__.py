"""What a run removed and why, as data and as one HTML page."""
