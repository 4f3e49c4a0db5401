"""How long to wait before trying again."""

import random

from harvester.job.model import Retry


def _ceiling(retry: Retry, failures: int) -> float:
    return min(retry.max_wait, retry.first_wait * 2.0 ** min(failures - 1, 64))


def backoff(retry: Retry, failures: int) -> float:
    return _ceiling(retry, failures) * random.uniform(0.75, 1)


def total_wait(retry: Retry) -> float:
    """The most that one request waits over all its attempts."""
    return sum(_ceiling(retry, failures) for failures in range(1, retry.attempts))
