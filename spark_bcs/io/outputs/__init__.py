"""From a DataFrame to an output's files or table. Start at `folder`."""
