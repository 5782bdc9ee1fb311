"""The commands. A new file here is a new command, with the file's name.

It has a docstring whose first line is its summary, and:

- `USAGE`, its required arguments, and `HELP`, the text that ends its `--help`, with "examples:";
- `declare(parser)`, which adds its flags with `jaxq.cli.flags`, the input among them as `file`;
- `run(args)`, which does the work and returns a `jaxq.cli.output.Report`.

`jaxq --help` imports every command, and must not wait for JAX, NumPy or Polars. So a command calls
the library as `jaxq.name`, takes its helpers from `jaxq.cli.deferred`, and imports anything else
inside the function that needs it.
"""

import importlib
import pkgutil

COMMANDS = {
    found.name.replace("_", "-"): importlib.import_module(f"{__name__}.{found.name}")
    for found in pkgutil.iter_modules(__path__)
    if not found.name.startswith("_")
}
