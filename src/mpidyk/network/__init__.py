"""Graphs, schedules, placement on ranks, and transport."""
