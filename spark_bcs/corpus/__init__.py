"""DataFrame to DataFrame: one module for each stage, and the functions that compose them."""
