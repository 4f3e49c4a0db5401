"""The request quota, counted as requests arrive."""

from collections import defaultdict, deque

from harvester.sandbox.behaviour import Behaviour


class Quota:
    def __init__(self) -> None:
        self._counted: defaultdict[str, deque[float]] = defaultdict(deque)

    def admits(self, service: str, now: float, behaviour: Behaviour) -> bool:
        if behaviour.quota is None:
            return True
        limit, seconds = behaviour.quota
        counted = self._counted[service if behaviour.quota_per == "service" else ""]
        opened = now - (seconds if behaviour.quota_window == "sliding" else now % seconds)
        while counted and counted[0] < opened:
            counted.popleft()
        admitted = len(counted) < limit
        if admitted or behaviour.quota_counts_refusals:
            counted.append(now)
        return admitted
