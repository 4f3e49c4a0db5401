"""Makes a wrong clock visible in each partition's log, so that `as_of` can refuse its moments.

A log shows a wrong clock only if its own times run backwards. But the run before the jump and the
run after it may have changed different partitions. So empty commits, called *marks*, are added
where they are needed.
"""

from dataclasses import replace

from harvester.catalog.model import Dataset
from harvester.soap.schema import MICROS
from harvester.store.clock import TOLERANCE
from harvester.store.commits import LATEST, Commit, CommitLog, new_id
from harvester.store.entries import EntryMap
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.state import Details, PartitionState


def next_commits(output: Output, partition: Partition, commit: Commit) -> list[Commit]:
    """Return the commits to append: this one, dated now.

    If the clock has jumped back, a commit that changes no rows comes first and records the jump.
    """
    dataset, times = partition.dataset, output.latest_commit_times
    if dataset not in times:
        heads = (state.head_at for state in output.states.of(dataset).values())
        times[dataset] = max([round(output.runs.latest_start() * MICROS), *heads])
    commit = commit._replace(at=output.clock.micros(), skew=output.clock.skew)
    has_jumped = not commit.skew and times[dataset] > commit.at + TOLERANCE * MICROS
    if has_jumped and output.states.get(partition).head_at < commit.at:
        return [Commit(new_id(), times[dataset], author=output.id), commit]
    return [commit]


def with_head(state: PartitionState, log: CommitLog) -> PartitionState:
    """Return the state with the id and time of the log's latest commit.

    If that time is behind an earlier commit's, `clock_doubt_until` gets the earlier one's time.
    """
    head = log.commits[-1]
    is_in_doubt = not head.skew and log.bounds(LATEST)[-1].end == LATEST
    until = max(each.at for each in log.commits if not each.skew) if is_in_doubt else 0
    return replace(state, head=head.id, head_at=head.at, clock_doubt_until=until)


def mark_wrong_times(output: Output, dataset: Dataset) -> None:
    """Add an empty commit to each partition that shows a wrong clock.

    That is a partition with a time in the future, or one whose clock had jumped back and has now
    passed its old time again.

    The time of an answer in the future becomes unknown. Otherwise the answer would count as
    settled once that time came.
    """
    now, horizon = output.clock.micros(), output.clock.now() + TOLERANCE
    coverage = output.states.coverage(dataset)
    for partition, state in output.states.of(dataset).items():
        entries = (entry for own in coverage[partition].values() for _, entry, _ in own)
        is_ahead = state.head_at > now + TOLERANCE * MICROS or 0 < state.clock_doubt_until < now
        if (is_ahead and not output.clock.skew) or any(entry.at > horizon for entry in entries):
            _mark(output, partition, horizon)


def _mark(output: Output, partition: Partition, horizon: float) -> None:
    mark = Commit(new_id(), output.clock.micros(), output.clock.skew, output.id)
    log, summary = output.states.log(partition).appended([mark]), output.states.summary(partition)
    coverage = EntryMap(
        (template, entry._replace(at=0, commit=mark.id) if entry.at > horizon else entry, ids)
        for template, entry, ids in summary.coverage
    )
    summary = replace(summary, state=with_head(summary.state, log), coverage=coverage.groups())
    output.states.put(partition, summary, Details(log, output.states.sources(partition)))
