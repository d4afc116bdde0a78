"""Private: partitions, diagnostics, prediction and storage, computed from draws."""
