"""What each command does, in a file of its name. `jaxq.cli.flags` declares the commands.

A file has `run(args)`, which turns the flags into a call of the library and returns a `Report`.
It is imported on first use, so it may import JAX.
"""

import lazy_loader

from jaxq.cli.flags import COMMANDS

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, COMMANDS)
