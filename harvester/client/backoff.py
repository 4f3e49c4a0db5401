"""Computes how long to wait before a request is sent again."""

import random

from harvester.job.model import Retry


def _ceiling(retry: Retry, failures: int) -> float:
    """Return the longest wait after this many failures: `first_wait`, doubling up to `max_wait`."""
    return min(retry.max_wait, retry.first_wait * 2.0 ** min(failures - 1, 64))


def backoff(retry: Retry, failures: int) -> float:
    """Return the seconds to wait after this many failures.

    The wait starts at `retry.first_wait` and doubles up to `retry.max_wait`. It is then reduced at
    random by up to 25%.
    """
    return _ceiling(retry, failures) * random.uniform(0.75, 1)


def total_wait(retry: Retry) -> float:
    """Return the most seconds that the waits between one request's attempts can add up to."""
    return sum(_ceiling(retry, failures) for failures in range(1, retry.attempts))
