"""The nodes of each rank joined into one model, on which Newton's methods work."""
