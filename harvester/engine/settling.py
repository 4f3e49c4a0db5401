"""Runs a dataset's queries, and then checks the deletions that their answers would cause.

If an answer lacks a row that is held, or leaves an id with no rows, CCEE is asked again to confirm
it. The id keeps its rows until CCEE has answered. It also keeps them if too many rows would be
deleted, unless the user accepts that with `--accept-withdrawals`.
"""

from collections import defaultdict
from collections.abc import Iterable

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.client.problems import Problem
from harvester.engine.context import Context
from harvester.engine.harvest import Harvest
from harvester.engine.landing import Landing
from harvester.plan.packing import Block
from harvester.plan.planner import Work
from harvester.soap.query import Query, QueryTemplate
from harvester.store.write.review import Review
from harvester.timeline import Span, subtract

_UNCONFIRMED = "CCEE no longer returns some rows, and asking again to be sure failed{}. They stay"
_TOO_MANY_DELETED = (
    "CCEE no longer returns {:,} of the {:,} rows asked for again. They are kept, and the next "
    "run asks again. If they are really gone, run with --accept-withdrawals"
)
_FEW_ROWS = 20
_MOST_ROUNDS = 10
_Asked = dict[tuple[QueryTemplate, Id, int], list[Span]]


async def harvest_and_settle(context: Context, dataset: Dataset, work: Work) -> bool:
    """Fetch the work and commit its answers. Return True if the run was interrupted.

    If the answers would delete rows, CCEE is first asked again to confirm that. Ids whose deletions
    are unconfirmed or too many keep their rows, and are reported as failed.
    """
    landing, follow_ups = Landing(context, dataset, work), Landing(context, dataset, None)
    harvest, partition_writer = Harvest(context, dataset, work, landing), context.partition_writer
    await harvest.run()
    interrupted = harvest.interrupted
    asked: _Asked = defaultdict(list)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        reviews = await context.in_writer(partition_writer.reviews, dataset)
        queries = _still_to_ask(reviews, asked)
        if queries and context.client.is_interrupted:
            # The complete answers stay in the journal, and the next run continues from them.
            _discard(reviews)
            return True
        if not queries or not rounds_left:
            break
        _discard(reviews)
        context.log.info("following_up", dataset=dataset.name, queries=len(queries))
        context.report.planned(dataset, len(queries))
        task = next(
            task
            for task in (*context.job.tasks, *(w.task for w in work.missing))
            if task.dataset is dataset
        )
        await Harvest(context, dataset, Work([Block(task, q) for q in queries]), follow_ups).run()
        if context.client.is_interrupted:
            return True
    if reviews and interrupted and _is_too_much(context, dataset, reviews):
        # An interrupted run has repeated too few rows to judge the share that is deleted.
        _discard(reviews)
    elif reviews:
        await context.in_writer(_settle, context, dataset, reviews, landing, follow_ups.problems)
    return interrupted


def _still_to_ask(reviews: Iterable[Review], asked: _Asked) -> list[Query]:
    """Return the queries that the deletion checks still need, and add them to `asked`.

    Nothing is requested twice for the same reason, because a failed query has had its retries.
    """
    wanted: dict[tuple[QueryTemplate, Id], list[Span]] = defaultdict(list)
    for query, reason in (q for each in reviews for own in each.questions.values() for q in own):
        before = asked[query.template, query.ids[0], reason]
        wanted[query.template, query.ids[0]] += subtract([query.window], before)
        before.append(query.window)
    return [Query(s, (id,), span) for (s, id), own in wanted.items() for span in s.windows(own)]


def _is_too_much(
    context: Context, dataset: Dataset, reviews: list[Review]
) -> tuple[int, int] | None:
    """Return `(rows deleted, rows asked for again)` if too many would be deleted, or else None.

    Too many means more than 20, and more than half of the rows asked for again. The counts include
    the dataset's earlier commits in this run. Return None if `reviews` delete nothing, or with
    `--accept-withdrawals`.
    """
    partition_writer = context.partition_writer
    going = sum(review.withdrawn.total() for review in reviews)
    withdrawn = partition_writer.withdrawn[dataset] + going
    asked_again = partition_writer.asked_again[dataset]
    asked_again += sum(review.answers.check.asked_again for review in reviews)
    is_allowed = partition_writer.accept_withdrawals or not going or withdrawn <= _FEW_ROWS
    return None if is_allowed or 2 * withdrawn <= asked_again else (withdrawn, asked_again)


def _settle(
    context: Context,
    dataset: Dataset,
    reviews: list[Review],
    landing: Landing,
    problems: list[Problem],
) -> None:
    """Commit the partitions, except for the ids whose deletions are unconfirmed or too many.

    Those ids keep their rows, and their queries are recorded as failed. `problems` are the failures
    of the requests for confirmation, and the message quotes the last one.
    """
    partition_writer, too_many = context.partition_writer, None
    cause = f" ({problems[-1]})" if problems else ""
    unconfirmed = Problem("unconfirmed", _UNCONFIRMED.format(cause))
    while True:
        is_open = any(review.questions for review in reviews)
        if not is_open and not too_many and (counts := _is_too_much(context, dataset, reviews)):
            too_many = Problem("withdrawal", _TOO_MANY_DELETED.format(*counts))
        problem = unconfirmed if is_open else too_many
        withheld = [
            query
            for review in reviews
            for query in partition_writer.withhold(
                review, review.questions if is_open else review.withdrawn if too_many else ()
            )
        ]
        if not problem or not withheld:
            break
        for query in withheld:
            context.report.query_failed(query, problem)
            if not context.client.access_problem:
                landing.note_failure(query, problem)
        _discard(reviews)
        reviews = partition_writer.reviews(dataset)
    for review in reviews:
        context.report.committed(dataset, str(review.partition), partition_writer.commit(review))


def _discard(reviews: Iterable[Review]) -> None:
    """Discard the pending commit of each deletion check, so that its partition stays unchanged."""
    for review in reviews:
        review.pending.discard()
