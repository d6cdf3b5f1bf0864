"""Observers: their gains, their blocks, and proofs that they converge."""
