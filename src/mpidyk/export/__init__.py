"""An answer as a table, and that table as a file that other programs read."""
