"""Special functions that CasADi lacks, as expressions that can be differentiated."""

import math

import casadi as ca

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_TAIL = 4.0  # standard deviations; beyond them 1 + erf loses its digits


def log_normal_cdf(x: ca.SX) -> ca.SX:
    """Give ``log Φ(x)``, in the lower tail from Laplace's continued fraction for ``φ/Φ``."""
    in_tail = x < -_TAIL
    near, far = ca.if_else(in_tail, 0, x), ca.if_else(in_tail, -x, _TAIL)
    ratio = far
    for k in range(14, 0, -1):
        ratio = far + k / ratio
    tail = -(far**2) / 2 - LOG_ROOT_TWO_PI - ca.log(ratio)
    return ca.if_else(in_tail, tail, ca.log((1 + ca.erf(near / math.sqrt(2))) / 2))


def log_rising(x: ca.SX, n: ca.SX) -> ca.SX:
    """Give ``log(Γ(x + n) / Γ(x))``, by Stirling's series at x + 8. It stays exact for large x."""

    def series(z: ca.SX) -> ca.SX:
        return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * z**2)) / z**2) / z**2) / z

    z = x + 8
    stirling = (z - 0.5) * ca.log1p(n / z) + n * (ca.log(z + n) - 1) + series(z + n) - series(z)
    return stirling - ca.log(math.prod(1 + n / (x + k) for k in range(8)))
