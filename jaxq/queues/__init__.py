"""What the queue models share: their metrics, and the exact BMAP/G/1 and M/M/c solvers."""
