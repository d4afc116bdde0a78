"""Private: a formula and a frame become level codes and numeric blocks. No JAX."""
