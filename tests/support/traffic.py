from bisect import bisect_left


def busiest_window(times, seconds):
    """The most arrivals that any window of this length holds."""
    ordered = sorted(times)
    return max(bisect_left(ordered, time + seconds) - place for place, time in enumerate(ordered))
