"""Private: sweeps composed from a family and priors, and the chains that run them."""
