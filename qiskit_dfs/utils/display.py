"""How results print."""

import html
from typing import Any


class Summary:
    """Base of results whose `str` is a short summary, which IPython and Jupyter then show."""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"


def format_count(count: int) -> str:
    """Write a positive integer, as a power of two once it is too long to read."""
    if count < 10**7:
        return str(count)
    exponent = count.bit_length() - 1
    return f"2^{exponent}" if count == 1 << exponent else f"over 2^{exponent}"
