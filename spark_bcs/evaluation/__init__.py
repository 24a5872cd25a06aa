"""The paper's experiments, and BCS against MinHash on the user's data. All of it runs in one process."""
