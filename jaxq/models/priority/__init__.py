"""Classes of customers served in order of priority."""
