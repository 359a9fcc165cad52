"""The bundled examples."""

from mpidyk.examples.writing import EXAMPLES, write_example

__all__ = ["EXAMPLES", "write_example"]
