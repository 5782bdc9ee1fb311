"""One module a model, each with a list `ROWS`, a list `GROWTH`, or both."""
