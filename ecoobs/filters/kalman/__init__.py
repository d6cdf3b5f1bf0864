"""The Kalman filters and smoothers: a step in two forms, and passes over the counts."""
