"""What an accelerator would do wrong or refuse, read from the text of a lowered program."""

import re


def inexact_products(program):
    """The products of floats that a GPU would take in TF32, and a TPU in bfloat16."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    return [line for line in products if re.search(r"f\d\d>", line) and "HIGHEST" not in line]


def wide_bitcasts(program):
    return re.findall(r"stablehlo\.bitcast_convert.*64>.*", program)
