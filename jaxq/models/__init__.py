"""One folder a model: `model.py`, and one file an algorithm."""
