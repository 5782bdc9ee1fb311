"""Compiling, caches and devices: all that jaxq knows of the insides of JAX and XLA."""
