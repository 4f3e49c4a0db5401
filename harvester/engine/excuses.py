"""Keeps out of the summary the refusals that a round of planning can do without."""

from dataclasses import replace
from typing import Any, cast

from harvester.client.problems import Problem
from harvester.engine.context import Context
from harvester.engine.report import Report
from harvester.plan.rounds import Round
from harvester.soap.query import Query


class _Excusing:
    def __init__(self, report: Report, round: Round) -> None:
        self._report = report
        self._round = round

    def query_failed(self, query: Query, problem: Problem) -> None:
        if not self._round.excuses(query, problem):
            self._report.query_failed(query, problem)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._report, name)


def excusing(context: Context, round: Round) -> Context:
    return replace(context, report=cast(Report, _Excusing(context.report, round)))
