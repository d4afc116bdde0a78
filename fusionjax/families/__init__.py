"""Private: one likelihood a file, and what it looks like to a Gaussian update."""
