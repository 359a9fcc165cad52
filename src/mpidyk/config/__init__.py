"""From a TOML file or a dict to the solver's input."""

from mpidyk.config.reader import Config, read_config, read_together

__all__ = ["Config", "read_config", "read_together"]
