"""What is left to chance: noise, counting errors and priors, and the scales that they act on."""
