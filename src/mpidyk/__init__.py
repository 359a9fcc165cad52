"""mpidyk."""
