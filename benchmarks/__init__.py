"""Run these from the checkout, as `python -m benchmarks.NAME`."""
