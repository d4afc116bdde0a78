"""Private: priors on the whole model, each with its own engine."""
