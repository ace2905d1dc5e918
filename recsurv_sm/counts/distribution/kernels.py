"""Compiled sums over the COM-Poisson terms t(k) = lambda^k / k!^nu.

Everything is measured from the mode m, so that nothing overflows and little cancels. With

    d = k - m,   g = log(k! / m!) - d log(m + 1),   slope = log lambda - nu log(m + 1),

a term is t(k) / t(m) = exp(d slope - nu g).
"""

from __future__ import annotations

import math

import numpy as np

from recsurv_sm.base.arrays import Floats
from recsurv_sm.base.compute.jit import kernel

# The sums of t times 1, d, g, dd, dg, gg, ddd, ddg, dgg and dddd, without the mode's own term.
Sums = tuple[float, float, float, float, float, float, float, float, float, float]

LOG_K = np.log(np.maximum(np.arange(2048.0), 1.0))
N_MOMENTS = 13
MAX_LOG_MODE = 34.0  # Beyond exp(34), neighbouring counts are barely different floats.
MAX_NU = 1e9  # Beyond it, rounding in log lambda reaches the probabilities' seventh digit.
_NO_SUMS = (0.0,) * 10
_NEGLIGIBLE = 1e-17
_MAX_TERMS = 600  # Past this many terms on one side, quadrature is the cheaper way.


@kernel
def _stirling_error(a: float) -> float:
    """log Gamma(a) - (a - 1/2) log a + a - log(2 pi) / 2."""
    if a < 20.0:
        return math.lgamma(a) - (a - 0.5) * math.log(a) + a - 0.9189385332046728
    s = 1.0 / (a * a)
    return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / a


@kernel
def _curvature(d: float, mode: float) -> float:
    """g at mode + d, without subtracting two large log factorials."""
    if d == 1.0:  # Exactly, since nu would multiply any rounding.
        return 0.0
    b = mode + 1.0
    a = b + d
    if a < 20.0 and b < 20.0:
        return math.lgamma(a) - math.lgamma(b) - d * math.log(b)
    log_ratio = math.log1p(d / b) if a > 0.5 * b else math.log(a / b)
    return (a - 0.5) * log_ratio - d + (_stirling_error(a) - _stirling_error(b))


@kernel
def _log(k: float, logs: Floats) -> float:
    return logs[int(k)] if k < logs.size else math.log(k)


@kernel
def _add(s: Sums, t: float, d: float, g: float) -> Sums:
    td, tg = t * d, t * g
    tdd, tdg = td * d, td * g
    return (
        s[0] + t, s[1] + td, s[2] + tg, s[3] + tdd, s[4] + tdg, s[5] + tg * g,
        s[6] + tdd * d, s[7] + tdd * g, s[8] + tdg * g, s[9] + tdd * d * d,
    )  # fmt: skip


@kernel
def _integrate(slope: float, nu: float, mode: float) -> Sums:
    """The sums of a wide distribution, in a few hundred steps however wide it is.

    A smooth step w(k) = Phi((k - 18) / 1.5) splits the terms. Those times 1 - w are few. Those
    times w are so smooth that their sum is their integral to within exp(-44), by Poisson's
    summation formula, and the trapezoid rule in log(k + 1) gives that integral as accurately.
    """
    s = _add(_NO_SUMS, -1.0, 0.0, 0.0)
    b = mode + 1.0
    h = min(0.04, 0.5 / math.sqrt(nu * b))
    for direction in (1.0, -1.0):
        j = max(0.0, np.ceil(math.log(4.0 / b) / h)) if direction > 0 else -1.0
        while True:
            d = b * math.expm1(j * h)
            g = _curvature(d, mode)
            log_term = d * slope - nu * g
            if not (log_term > -60.0 and mode + d > 2.0):
                break
            step = 0.5 * math.erfc((18.0 - mode - d) / (1.5 * math.sqrt(2.0)))
            s = _add(s, math.exp(log_term) * step * h * (b + d), d, g)
            j += direction
    for k in range(34):
        d = k - mode
        g = _curvature(d, mode)
        rest = 0.5 * math.erfc((k - 18.0) / (1.5 * math.sqrt(2.0)))
        s = _add(s, math.exp(d * slope - nu * g) * rest, d, g)
    return s


@kernel
def _sum_terms(log_lam: float, nu: float, mode: float, logs: Floats, powers: Floats) -> Sums:
    """Sum outward from the mode, by t(k) / t(k - 1) = lambda k^-nu. ``powers`` tabulates k^-nu."""
    lam, m = math.exp(log_lam), int(mode)
    log_b = logs[m + 1] if m + 1 < logs.size else math.log(mode + 1.0)
    s = _NO_SUMS
    t, d, g, k = 1.0, 0.0, 0.0, m
    while (d < 2.0 or t * d * d > _NEGLIGIBLE * s[3]) and d <= _MAX_TERMS:
        d += 1.0
        k += 1
        log_k = logs[k] if k < logs.size else math.log(k)
        t *= lam * powers[k] if k < powers.size else math.exp(log_lam - nu * log_k)
        g += log_k - log_b
        s = _add(s, t, d, g)
    if d > _MAX_TERMS:
        return _integrate(log_lam - nu * log_b, nu, mode)
    t, d, g, k = 1.0, 0.0, 0.0, m
    while k > 0 and (d > -2.0 or t * d * d > _NEGLIGIBLE * s[3]):
        log_k = logs[k] if k < logs.size else math.log(k)
        t *= 1.0 / (lam * powers[k]) if k < powers.size else math.exp(nu * log_k - log_lam)
        g -= log_k - log_b
        d -= 1.0
        k -= 1
        s = _add(s, t, d, g)
    return s


@kernel
def _store(out: Floats, s: Sums, log_lam: float, nu: float, mode: float, y: float) -> None:
    """Turn sums about the mode into central moments, in the order of ``series.Moments``."""
    p = 1.0 / (1.0 + s[0])
    d, g, dd, dg, gg = s[1] * p, s[2] * p, s[3] * p, s[4] * p, s[5] * p
    variance, covariance = dd - d * d, dg - d * g
    ddd = s[6] * p - 3.0 * d * dd + 2.0 * d * d * d
    ddg = s[7] * p - 2.0 * d * dg - g * dd + 2.0 * d * d * g
    dgg = s[8] * p - 2.0 * g * dg - d * gg + 2.0 * d * g * g
    c = covariance / variance if variance > 0.0 else 0.0
    log_b, log_sum, g_y = math.log(mode + 1.0), math.log1p(s[0]), _curvature(y - mode, mode)
    out[0] = log_lam
    out[1] = mode
    out[2] = log_sum
    out[3] = mode + d
    out[4] = variance
    out[5] = ddd
    out[6] = s[9] * p - 4.0 * d * s[6] * p + 6.0 * d * d * dd - 3.0 * d * d * d * d
    out[7] = c + log_b
    out[8] = gg - g * g - c * covariance
    out[9] = ddg - c * ddd
    out[10] = dgg - 2.0 * c * ddg + c * c * ddd
    out[11] = g_y - g - c * (y - mode - d)
    out[12] = (0.0 if y == mode else (y - mode) * (log_lam - nu * log_b)) - nu * g_y - log_sum


@kernel
def _halley_step(s: Sums, mode: float, target: float) -> tuple[float, float]:
    """A step in log lambda towards log mean = log target, and the standard deviation."""
    p = 1.0 / (1.0 + s[0])
    d, dd = s[1] * p, s[3] * p
    mean, variance = mode + d, dd - d * d
    third = s[6] * p - 3.0 * d * dd + 2.0 * d * d * d
    newton = math.log1p((target - mode - d) / mean) * mean / variance
    bend = 0.5 * newton * (third / variance - variance / mean)
    return (newton / (1.0 + bend) if abs(bend) < 0.5 else newton), math.sqrt(variance)


@kernel
def _tilt(s: Sums, step: float) -> Sums:
    """The sums after a tiny step in log lambda, which multiplies each term by 1 + step d.

    The last three would need further sums, so they keep a relative error of the step's size.
    """
    return (
        s[0] + step * s[1], s[1] + step * s[3], s[2] + step * s[4], s[3] + step * s[6],
        s[4] + step * s[7], s[5] + step * s[8], s[6] + step * s[9], s[7], s[8], s[9],
    )  # fmt: skip


@kernel
def fill_moments(
    out: Floats, start: Floats, target: Floats, nus: Floats, y: Floats, logs: Floats, powers: Floats
) -> None:
    """Fill a column of ``out`` for each distribution, but not where the series is too large.

    Log lambda is ``start`` if ``target`` is empty. Otherwise it is searched for from there, inside
    a shrinking bracket, until the mean is ``target``.
    """
    for i in range(start.size):
        log_lam, nu = start[i], nus[i]
        low, high, mean = -np.inf, np.inf, 0.0
        if target.size:
            # lambda = E[k^nu], and the mean lies between the geometric one and the mode less 1.
            mean = target[i]
            low = -math.log1p(1.0 / mean)
            high = nu * math.log(mean + 2.0) if nu > 0.0 else low
            if mean < 0.25:
                high = min(high, math.log(mean / (1.0 - 2.0 * mean)))
            log_lam = min(max(log_lam, low), high) if log_lam == log_lam else low
        if not (0.0 <= nu <= MAX_NU and log_lam < nu * MAX_LOG_MODE) or mean != mean:
            continue
        for attempt in range(200):
            mode = np.floor(math.exp(log_lam / nu))
            s = _sum_terms(log_lam, nu, mode, logs, powers)
            if mean == 0.0:
                break
            step, sd = _halley_step(s, mode, mean)
            if abs(step) * max(sd, 1.0) < 1e-8:
                log_lam, s = log_lam + step, _tilt(s, step)
                break
            resolution = 4e-16 * abs(log_lam)
            if abs(step) <= resolution or sd == 0.0 == mode - mean:
                break
            if s[1] / (1.0 + s[0]) < mean - mode:
                low = log_lam
            else:
                high = log_lam
            if high - low <= resolution or attempt == 199:
                break
            log_lam = log_lam + step if low < log_lam + step < high else 0.5 * (low + high)
        _store(out[:, i], s, log_lam, nu, mode, y[i])


@kernel
def _walk(log_lam: float, nu: float, k: float, up: bool, logs: Floats) -> tuple[float, float]:
    """The sum of t(j) / t(k) from j = k to one end, and the last j that mattered."""
    total, t = 1.0, 1.0
    while t > 1e-22 * total and (up or k > 0.0):
        if up:
            k += 1.0
            t *= math.exp(log_lam - nu * _log(k, logs))
        else:
            t *= math.exp(nu * _log(k, logs) - log_lam)
            k -= 1.0
        total += t
    return total, k


@kernel
def tail_sums(k: Floats, log_lam: Floats, nu: Floats, up: Floats, logs: Floats) -> Floats:
    """For each k, the mass from k upward (where ``up`` is 1) or downward, over the mass at k."""
    out = np.empty_like(k)
    for i in range(k.size):
        out[i] = _walk(log_lam[i], nu[i], k[i], up[i] > 0.0, logs)[0]
    return out


@kernel
def invert(
    u: Floats, log_lam: Floats, nu: Floats, mode: Floats, log_sum: Floats, logs: Floats
) -> Floats:
    """The least k with F(k) >= u. A row goes on from the one before if only u has grown."""
    out = np.empty_like(u)
    k, pmf, cdf = 0.0, 0.0, 0.0
    for i in range(u.size):
        if i == 0 or log_lam[i] != log_lam[i - 1] or nu[i] != nu[i - 1] or u[i] < u[i - 1]:
            k = _walk(log_lam[i], nu[i], mode[i], u[i] < 0.0, logs)[1]
            d = k - mode[i]
            slope = log_lam[i] - nu[i] * math.log(mode[i] + 1.0)
            log_term = d * slope - nu[i] * _curvature(d, mode[i]) if d < 0.0 else 0.0
            if log_term < -600.0:  # One step from a likely count to one that underflows.
                log_term += log_lam[i] - nu[i] * math.log(k + 1.0)
                k += 1.0
            pmf = cdf = math.exp(log_term - log_sum[i])
        while cdf < u[i] and (k < mode[i] or pmf > _NEGLIGIBLE):
            k += 1.0
            pmf *= math.exp(log_lam[i] - nu[i] * _log(k, logs))
            cdf += pmf
        out[i] = k
    return out
