"""Private: one prior a file, its NumPyro model beside its Gibbs update."""
