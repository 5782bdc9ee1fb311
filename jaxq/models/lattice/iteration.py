"""The exact solution by iterated merging."""


def iterate_merging(*_: object) -> None:
    raise NotImplementedError
