"""Judging an observer without a run: its noise gain and its certificate."""
