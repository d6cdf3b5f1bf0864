"""Drawing parameters, noise and states together, for one model or a pool."""
