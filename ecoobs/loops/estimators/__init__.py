"""Estimators as python-control blocks: Kalman filters, and moving-horizon estimation."""
