"""Estimating parameters and noise levels from the likelihood."""
