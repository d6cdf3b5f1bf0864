"""Moving-horizon estimation: the solver for one window, and the block that slides it."""
