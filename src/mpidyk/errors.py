"""The exceptions that cross layers."""


class ConfigError(ValueError):
    """Bad config or data. The message names the file, key or line, and the remedy."""


class OutputError(OSError):
    """A result or checkpoint could not be written after the run had started."""
