"""From a TOML file or a dict to the solver's input."""

from mpidyk.config.reader import Config, read_config

__all__ = ["Config", "read_config"]
