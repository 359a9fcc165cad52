"""Node steps on rows of data."""
