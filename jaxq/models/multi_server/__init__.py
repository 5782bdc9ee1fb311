"""Many identical servers with one queue: Erlang B, C and A, and M/M/c/K."""
