"""The cheapest design within ranges and under bounds, with continuous and whole parameters."""
