"""Computes how long to wait before a request is sent again."""

import random

from harvester.job.model import Retry


def _ceiling(retry: Retry, failures: int) -> float:
    return min(retry.max_wait, retry.first_wait * 2.0 ** min(failures - 1, 64))


def backoff(retry: Retry, failures: int) -> float:
    """Return the seconds to wait after this many failures. They double each time, with jitter."""
    return _ceiling(retry, failures) * random.uniform(0.75, 1)


def total_wait(retry: Retry) -> float:
    """Return the longest time that one request can wait over all its attempts."""
    return sum(_ceiling(retry, failures) for failures in range(1, retry.attempts))
