"""exp and log as plain arithmetic, because a call into libm stops a loop from being vectorised."""

from typing import Any

import numpy as np

from coffea_massfit.kinematics.compiling import inline

single: Any = np.float32  # constants must be wrapped, or they widen a whole loop to double precision


@inline
def exp_minus(x: float) -> float:
    """exp(−x) for x ≥ 0, to 10⁻⁷ up to x = 8; it levels off at x = 60."""
    y = min(x, 60.0) / 256
    value = 1 - y * (1 - y * (1 / 2 - y * (1 / 6 - y / 24)))
    for _ in range(8):
        value *= value
    return value


@inline
def larger(a: float, b: float) -> float:
    """Unlike ``max`` it is one instruction, since it need not care for NaN."""
    return a if a > b else b


@inline
def smaller(a: float, b: float) -> float:
    return a if a < b else b


@inline
def _power_of_two(whole: Any) -> Any:
    return np.int32((whole + single(127)) * single(1 << 23)).view(np.float32)


@inline
def exp_single(x: Any) -> Any:
    """exp(x) in single precision. It stays at e⁻⁴⁰ below that, so that no product becomes denormal."""
    x = larger(x, single(-40))
    whole = np.floor(x * single(1.442695041) + single(0.5))
    y = x - whole * single(0.6931471806)
    tail = single(1 / 6) + y * (single(1 / 24) + y * (single(1 / 120) + y * single(1 / 720)))
    return (single(1) + y * (single(1) + y * (single(0.5) + y * tail))) * _power_of_two(whole)


@inline
def log_single(x: Any) -> Any:
    """ln x in single precision, for x > 0."""
    whole = np.floor(single(single(x).view(np.int32)) * single(2.0**-23) - single(126.414))
    power = _power_of_two(whole)
    z = (x - power) / (x + power)
    s = z * z
    series = single(2) + s * (single(2 / 3) + s * (single(2 / 5) + s * single(2 / 7)))
    return z * series + whole * single(0.6931471806)
