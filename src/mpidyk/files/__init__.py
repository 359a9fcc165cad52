"""Readers of users' files. Every fault in a file is a `ConfigError` that names its place."""
