"""Private: random draws that compile to small programs."""
