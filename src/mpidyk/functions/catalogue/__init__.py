"""The sets and functions that a user can name in `kind`."""
