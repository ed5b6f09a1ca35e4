"""exp and log as plain arithmetic, because a call into libm stops a loop from being vectorised."""

from coffea_massfit.kinematics.compiling import inline


@inline
def exp_minus(x: float) -> float:
    """exp(−x) for x ≥ 0, to 10⁻⁷ up to x = 8; it levels off at x = 60."""
    y = min(x, 60.0) / 256
    value = 1 - y * (1 - y * (1 / 2 - y * (1 / 6 - y / 24)))
    for _ in range(8):
        value *= value
    return value


@inline
def log_ratio(a: float, b: float) -> float:
    """ln(a / b) for positive a and b, to 10⁻⁵ within a factor of 5; it levels off near ±4.4."""
    z = (a - b) / (a + b)
    s = z * z
    tail = 1 / 13 + s * (1 / 15 + s * (1 / 17 + s * (1 / 19 + s * (1 / 21 + s / 23))))
    return 2 * z * (1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11 + s * tail))))))
