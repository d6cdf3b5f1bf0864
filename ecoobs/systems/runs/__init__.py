"""Simulating a system: its inputs, the run, and the checks along it."""
