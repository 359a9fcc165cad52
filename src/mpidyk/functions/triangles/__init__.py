"""Projecting on all triangle inequalities, of which only a few are ever stored."""
