"""Plants joined to the blocks that read them, and many noisy runs of those."""
