"""Checking an answer against counts that were hidden from it."""
