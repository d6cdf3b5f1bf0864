"""Counts in; states, parameters and noise out."""
