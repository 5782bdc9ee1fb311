"""Unknown parameters of any model, from metrics that were measured."""
