"""One module a model, each with a list `ROWS`."""
