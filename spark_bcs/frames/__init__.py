"""The corpus functions on the caller's own kind of frame: pandas, Polars, Arrow, or a Hugging Face Dataset."""
