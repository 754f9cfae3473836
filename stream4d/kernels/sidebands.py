"""Projects the bright field on its two sidebands, at any frequency and for any aberrations."""

import numpy as np
from numba import njit

SUMS = 12
"""Columns of `project`'s sums."""


@njit(nogil=True, cache=True, fastmath=True)
def project(
    spectra: np.ndarray,
    rows: np.ndarray,
    signs: np.ndarray,
    frequencies: np.ndarray,
    pixels: np.ndarray,
    width: float,
    lens: np.ndarray,
    sums: np.ndarray,
    slopes: np.ndarray,
    ridge: float,
    scores: np.ndarray,
) -> None:
    """Add, at each frequency K, the sums over the pixels k with both sidebands.

    The sidebands are L = l exp i(χ(k) − χ(k − K)) and U = u exp i(χ(k + K) − χ(k)), where l and u
    are the pixel's shares in the disks at +K and −K. Lengths are in radii of the aperture.

    Parameters
    ----------
    spectra
        (scan frequencies, 2 × pixels) float32: the real and imaginary part of each in turn.
    rows, signs
        (K, 2): the rows that hold the data G and a second set H; −1 for their conjugates.
    pixels, width
        (3, pixels): x, y and the share in the aperture; the width of the aperture's edge.
    lens
        In turns, χ = xx x² + 2 xy x y + yy y² + k² (cx x + cy y) + s k⁴: those six.
    sums
        (K, `SUMS`): L*G, U*G, L*H, U*H and L*U as real and imaginary parts, then l² and u².
    slopes, ridge, scores
        `slopes` is (parameters, 2, pixels): how each moves the pixels' images. If there are any,
        `scores[K]` gets the power of G less that of H which the sidebands explain, then its
        derivatives. `ridge` steadies that where the two sidebands are nearly alike.
    """
    count = pixels.shape[1]
    kx, ky, inside = pixels[0], pixels[1], pixels[2]
    lr, li = np.empty(count, np.float32), np.empty(count, np.float32)
    ur, ui = np.empty(count, np.float32), np.empty(count, np.float32)
    pull = np.empty(count, np.float32)
    xx, xy, yy, cx, cy, s = lens[0], lens[1], lens[2], lens[3], lens[4], lens[5]
    zero, one, two, four = np.float32(0), np.float32(1), np.float32(2), np.float32(4)
    slope, rim = np.float32(0.5 / width), np.float32(1 + width)
    for m in range(frequencies.shape[0]):
        fx, fy = frequencies[m, 0], frequencies[m, 1]
        ff, cf = fx * fx + fy * fy, cx * fx + cy * fy
        mx, my = xx * fx + xy * fy, xy * fx + yy * fy
        defocus, facing = mx * fx + my * fy + s * ff * ff, min(ff / four, one)
        for p in range(count):
            x, y = kx[p], ky[p]
            kk, kf, ck = x * x + y * y, two * (x * fx + y * fy), cx * x + cy * y
            odd = two * (mx * x + my * y) + (kk + ff) * (cf + two * s * kf) + kf * ck
            even = defocus + ff * ck + kf * cf + s * (two * kk * ff + kf * kf)
            low = _shared((rim - kk - ff + kf) * slope, inside[p], facing)
            up = _shared((rim - kk - ff - kf) * slope, inside[p], facing)
            cos, sin = _phasor(odd - even)
            lr[p], li[p] = low * cos, low * sin
            cos, sin = _phasor(odd + even)
            ur[p], ui[p] = up * cos, up * sin
        ll = uu = lu_r = lu_i = zero
        for p in range(count):
            ll += lr[p] * lr[p] + li[p] * li[p]
            uu += ur[p] * ur[p] + ui[p] * ui[p]
            lu_r += lr[p] * ur[p] + li[p] * ui[p]
            lu_i += lr[p] * ui[p] - li[p] * ur[p]
        sums[m, 8] += lu_r
        sums[m, 9] += lu_i
        sums[m, 10] += ll
        sums[m, 11] += uu
        for part in range(2):
            data, sign = spectra[rows[m, part]], signs[m, part]
            l_r = l_i = u_r = u_i = zero
            for p in range(count):
                real, imag = data[2 * p], sign * data[2 * p + 1]
                l_r += lr[p] * real + li[p] * imag
                l_i += lr[p] * imag - li[p] * real
                u_r += ur[p] * real + ui[p] * imag
                u_i += ur[p] * imag - ui[p] * real
            sums[m, 4 * part] += l_r
            sums[m, 4 * part + 1] += l_i
            sums[m, 4 * part + 2] += u_r
            sums[m, 4 * part + 3] += u_i
            if slopes.shape[0] == 0:
                continue
            on_l, on_u, cross = complex(l_r, l_i), complex(u_r, u_i), complex(lu_r, lu_i)
            floor = ridge * (ll + uu) + 1e-6
            scale = (1 - 2 * part) / ((ll + floor) * (uu + floor) - abs(cross) ** 2)
            of_l = ((uu + floor) * on_l - cross * on_u) * scale
            of_u = ((ll + floor) * on_u - cross.conjugate() * on_l) * scale
            scores[m, 0] += (of_l.conjugate() * on_l + of_u.conjugate() * on_u).real
            a, b = np.float32(of_l.real), np.float32(of_l.imag)
            c, d = np.float32(of_u.real), np.float32(of_u.imag)
            for p in range(count):
                real = a * lr[p] - b * li[p] + c * ur[p] - d * ui[p]
                imag = a * li[p] + b * lr[p] + c * ui[p] + d * ur[p]
                earlier = pull[p] if part else zero
                pull[p] = earlier + real * sign * data[2 * p + 1] - imag * data[2 * p]
        for n in range(slopes.shape[0]):
            along_x, along_y, total = slopes[n, 0], slopes[n, 1], zero
            for p in range(count):
                total += pull[p] * (fx * along_x[p] + fy * along_y[p])
            scores[m, n + 1] = two * total


@njit(nogil=True, cache=True, fastmath=True, inline="always")
def _phasor(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Cosine and sine to 0.0005, by Taylor series of half the angle, which can be vectorised."""
    one = np.float32(1)
    x = np.float32(np.pi) * (turns - np.floor(turns + np.float32(0.5)))
    y = x * x
    sin = x * (
        one + y * (np.float32(-1 / 6) + y * (np.float32(1 / 120) - y * np.float32(1 / 5040)))
    )
    tail = np.float32(1 / 24) + y * (np.float32(-1 / 720) + y * np.float32(1 / 40320))
    cos = one + y * (np.float32(-0.5) + y * tail)
    return cos * cos - sin * sin, np.float32(2) * sin * cos


@njit(nogil=True, cache=True, fastmath=True, inline="always")
def _shared(depth: np.float32, share: np.float32, facing: np.float32) -> np.float32:
    """The part of a pixel that two disks cover. `facing` is 0 for parallel edges, 1 for opposed."""
    zero, one = np.float32(0), np.float32(1)
    other = min(max(depth, zero), one)
    most = min(other, share)
    return most + facing * (max(other + share - one, zero) - most)
