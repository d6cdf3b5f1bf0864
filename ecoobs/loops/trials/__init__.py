"""Many runs of a model or a loop, with noise and uncertain parameters."""
