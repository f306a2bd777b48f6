"""Putting many records in order, and finding their runs, faster than a general sort would."""

import numpy as np

from mslt.arrays import Bools, Floats, Ints


def begins_run(values: Ints | Floats) -> Bools:
    """Mark the first value, and each that differs from the one before."""
    begins = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=begins[1:])
    return begins


def distinct(values: Floats) -> tuple[Floats, Floats]:
    """Return the distinct values and how often each occurs: quickly, if they come in runs."""
    begins = begins_run(values)
    if 8 * np.count_nonzero(begins) > len(values):
        found, times = np.unique(values, return_counts=True)
        return found, 1.0 * times
    firsts = np.flatnonzero(begins)
    found, run = np.unique(values[firsts], return_inverse=True)
    return found, 1.0 * np.bincount(run, np.diff(firsts, append=len(values)))


def stable_order(codes: Ints) -> Ints:
    """Return the order that sorts whole numbers, and keeps equal ones as they come."""
    bits, least = len(codes).bit_length(), codes.min() if len(codes) else 0
    if (int(codes.max(initial=0)) - int(least)).bit_length() + bits > 63:
        return np.argsort(codes, kind="stable")
    # To sort numbers that carry their places is several times faster than to sort the places.
    keys = (codes - least).astype(np.int64, copy=False)
    keys <<= bits
    keys |= np.arange(len(codes))
    keys.sort()
    keys &= (1 << bits) - 1
    return keys


def within_runs(rows: Ints, person: Ints, time: Floats, *ties: Floats | Ints) -> Ints:
    """Sort `rows`, which are in order of person, by each one's `time` and then by `ties`.

    `person` is that of each of `rows`, and the other arrays are indexed by row.
    """
    is_first = begins_run(person)[1:]
    rises = np.diff(time[rows])
    if not (is_first | (rises >= 0)).all():
        by_time = np.argsort(time[rows])
        rows = rows[by_time[stable_order(person[by_time])]]
        rises = np.diff(time[rows])
    if (is_tied := ~is_first & (rises == 0)).any():
        places = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))
        rows, own = rows.copy(), rows[places]
        keys = [each[own] for each in (*ties[::-1], time)]
        rows[places] = own[np.lexsort((own, *keys, person[places]))]
    return rows
