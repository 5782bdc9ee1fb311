"""Benchmarks. Run `python -m bench`; each module of `bench/rows/` lists its `ROWS`."""
