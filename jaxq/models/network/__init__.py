"""An open network of multi-server nodes."""
