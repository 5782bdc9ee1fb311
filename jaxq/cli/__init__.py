"""The `jaxq` command: flags in; tables, files and plots out.

JAX is imported only once the arguments are known to be good, and only by `commands`.
"""

from jaxq.cli.program import main

__all__ = ["main"]
