"""Show what a `spark-bcs dedup` run removed, and why: python examples/explain.py OUTPUT"""
