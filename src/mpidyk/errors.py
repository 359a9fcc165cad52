"""The exceptions that cross layers."""


class ConfigError(ValueError):
    """Bad config or data. The message names the file, key or line, and the remedy."""


class OutputError(OSError):
    """A result or checkpoint could not be written after the run had started."""


class MemoryErrorElsewhere(MemoryError):
    """Another rank ran out of memory."""


def out_of_memory(error: MemoryError) -> str:
    wanted = f" ({error})" if str(error) else ""
    return f"out of memory{wanted}; ask for more, or split the nodes over more hosts"
