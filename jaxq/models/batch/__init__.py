"""One server that takes its customers in batches."""
