"""What every operation starts from: options, sources and their union, the first scan, and the keep order."""
