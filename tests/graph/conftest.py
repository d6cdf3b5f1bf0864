import math

import pytest

from ecoobs.graph.jit import engine, tiers


@pytest.fixture
def use(monkeypatch):
    """Give a function that makes later kernels "interpreted", or "quick" or "optimized" code."""

    def choose(mode):
        monkeypatch.setenv("ECOOBS_CC", "none" if mode == "interpreted" else "")
        if mode != "interpreted" and not engine.available():
            pytest.skip("needs llvmlite")

        def break_even(self, tier, loaded=False):
            return 0 if mode == ("optimized" if tier.optimize else "quick") else math.inf

        monkeypatch.setattr(tiers.Compiler, "_break_even", break_even)

    return choose
