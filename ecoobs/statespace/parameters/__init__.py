"""The state-space model as a function of its unknowns, for one series or several."""
