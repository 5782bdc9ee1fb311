"""One module a command. Its `run(args)` does the work and returns a `Report`."""
