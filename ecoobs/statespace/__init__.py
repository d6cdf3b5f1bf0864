"""The stochastic state-space model that every statistical method reads."""
