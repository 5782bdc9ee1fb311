"""What every model shares: fields, checks, status, solutions, paths and metrics."""
