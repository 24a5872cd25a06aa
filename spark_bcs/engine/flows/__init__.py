"""Python steps that exchange messages between tasks, and what is built from them."""
