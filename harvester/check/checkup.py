"""The steps of the way to CCEE, up to the first that fails; then each service, and the lake."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace

from harvester.check.caller import Caller, Content, OutOfRequests
from harvester.check.database import database_checks
from harvester.check.diagnosis import diagnose, is_in_doubt
from harvester.check.lake import lake_checks
from harvester.check.probe import MOST_REQUESTS, probe
from harvester.check.probe.sampler import Sampler
from harvester.check.report import Report, code_of
from harvester.check.steps import (
    CERTIFICATE,
    HOST,
    LOGIN,
    PROFILE,
    SETTINGS,
    TLS,
    Step,
    Tell,
    failing_as,
)
from harvester.check.trials import Trial, Trials, job_without_ids, tasks_to_try, witness_for
from harvester.client.access import (
    RENEWAL_DAYS,
    Access,
    Destination,
    built_in_sandbox,
    warnings_about,
)
from harvester.client.problems import AskForLess, FailProfile, RequestFailure, WrongLogin
from harvester.client.state import RequestLog, open_state
from harvester.client.transport import Transport
from harvester.errors import HarvesterError
from harvester.job.model import Job
from harvester.settings.values import load_settings
from harvester.soap.reply import Reply
from harvester.soap.rows import read_rows
from harvester.text import counted

_PARAMETER_FAULTS = ("3006", "3007", "4001")
_PASSED = "All steps passed."
_PASSED_IN_VAIN = (
    "All steps passed, but against the built-in sandbox: your own credentials were not tried. "
    "To try them, set `environment: production` in the job."
)


def check_access(
    job: Job | None,
    tell: Tell,
    report: Report,
    probing: bool = False,
    publish: str | None = None,
    output: str | None = None,
) -> str:
    """Test the access to CCEE, and then to the lakes, the output and the database, if given.

    Each step goes to `tell`, and the findings go to `report`. With no job, the datasets that need
    no ids are tried. `probing` adds the probe's experiments. `publish` and `output` are addresses
    to test by writing to them.

    Return the closing message, or raise one error with the messages of all the failed steps.
    """
    job = job or job_without_ids()
    with failing_as(SETTINGS, tell):
        destination = _complete_destination(job)
        # Each is a step's name, and a function that returns what it tried or raises its error.
        storage_checks = [
            *lake_checks(destination, publish, output),
            *database_checks(destination.settings),
        ]
    # These steps do not depend on CCEE or on each other, so a failure hides no other.
    errors: list[HarvesterError] = []
    with _collecting(errors):
        _check_ccee(job, destination, tell, report, probing)
    for name, attempt in storage_checks:
        with _collecting(errors), failing_as(name, tell):
            tell(Step(name, "ok", attempt()))
    _raise_together(errors)
    return _PASSED if destination.target.url else _PASSED_IN_VAIN


def _check_ccee(
    job: Job, destination: Destination, tell: Tell, report: Report, probing: bool
) -> None:
    """Open the local state and the certificate, then call each service, and probe if `probing`.

    A job with no URL uses the built-in sandbox. Each step goes to `tell`, and failures are raised.
    """
    with ExitStack() as stack:
        with failing_as(SETTINGS, tell):
            request_log, _ = stack.enter_context(
                open_state(destination.state_folder, destination.peer)
            )
        url, settings = destination.target.url, destination.settings
        tell(Step(SETTINGS, "ok", "all are set" if url else "the built-in sandbox needs none"))
        with failing_as(CERTIFICATE, tell):
            sandbox = built_in_sandbox(job.rate, faults=False)
            access = Access.to(url, settings) if url else stack.enter_context(sandbox)
        tell(_certificate_step(access))
        for warning in warnings_about(job, destination, None):
            tell(Step("rate", "warning", warning))
        report.about(job, destination.target, access.settings)
        trials = Trials(destination.profile or 0, int(time.time()))
        asyncio.run(_make_calls(job, access, request_log, trials, tell, report, probing))


@contextmanager
def _collecting(errors: list[HarvesterError]) -> Iterator[None]:
    """Catch a `HarvesterError` that the block raises, and append it to `errors`."""
    try:
        yield
    except HarvesterError as error:
        errors.append(error)


def _raise_together(errors: list[HarvesterError]) -> None:
    """Raise one error with all the messages, and with the highest exit status among them.

    It does nothing if the list is empty.
    """
    if len(errors) == 1:
        raise errors[0]
    if errors:
        gravest = max(errors, key=lambda error: error.exit_status)
        raise type(gravest)("\n\n".join(map(str, errors)))


def _complete_destination(job: Job) -> Destination:
    """Load the settings, and return the job's destination.

    Raise an error if the login or a needed profile is missing, or if the proxy is invalid.
    """
    destination = Destination.of(job, load_settings())
    target, settings = destination.target, destination.settings
    needs_profile = job.perfil is None and any(task.perfil is None for task in job.tasks)
    settings.require_login(target, needs_perfil=needs_profile)
    if target.url:
        settings.proxy_for(target.url)
    return destination


def _certificate_step(access: Access) -> Step:
    """Return the step that says when the certificate expires, as a warning if that is soon."""
    if (identity := access.identity) is None:
        return Step(CERTIFICATE, "ok", "plain http on loopback needs none")
    expiry = f"expires on {identity.expires:%Y-%m-%d}, in {identity.days_left} days"
    if identity.days_left < RENEWAL_DAYS:
        return Step(CERTIFICATE, "warning", f"{expiry}: renew it, and register the new one")
    return Step(CERTIFICATE, "ok", f"opens; {expiry}")


async def _make_calls(
    job: Job,
    access: Access,
    request_log: RequestLog,
    trials: Trials,
    tell: Tell,
    report: Report,
    probing: bool,
) -> None:
    """Send a trial request for each of the job's operations, and then probe if `probing`.

    A failure of the access itself is raised at once. Failures of single services are raised
    together at the end. With `probing`, the total number of requests is limited.
    """
    transport = Transport(
        access.url, access.tls, access.settings.proxy_for(access.url), job.timeout
    )
    caller = Caller(
        job, access.settings, transport, request_log, MOST_REQUESTS if probing else None
    )
    calls = _Calls(access, caller, trials, tell, report)
    try:
        await calls.try_each_service()
        if probing:
            await probe(Sampler(job, caller, trials, report, calls.failed))
    finally:
        await transport.close()
    _raise_together(calls.errors)


@dataclass
class _Calls:
    """Host, TLS, login and profile are all read off the first call, so it costs one login."""

    access: Access
    caller: Caller
    trials: Trials
    tell: Tell
    report: Report
    passed: set[str] = field(default_factory=set)
    errors: list[HarvesterError] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    """By operation, the code of its failure."""

    async def try_each_service(self) -> None:
        """Send a small request for each operation and profile, and report each result as a step.

        A refused placeholder id is only a warning, and so is the end of the allowed requests. Other
        failures are added to `errors`, or raised if the other services would fail too.
        """
        for task in tasks_to_try(self.caller.job):
            wanted = self.trials.trial(task)
            try:
                trial, content = await self.caller.attempt(wanted)
            except OutOfRequests:
                self.tell(Step("requests", "warning", "all are spent: check again without --probe"))
                return
            if not isinstance(content, RequestFailure):
                self._answered(trial, self._step_for(wanted, trial, content))
            elif trial.has_placeholder and content.problem.code in _PARAMETER_FAULTS:
                detail = (
                    f"answers, but refuses a made-up id ({content.problem.code}): a run will tell"
                )
                self._answered(trial, Step(task.dataset.service.name, "warning", detail))
            else:
                await self._fail(trial, content)

    def _step_for(self, wanted: Trial, trial: Trial, content: Content) -> Step:
        """Return the step for an answered trial, and remember its rows as ids for later trials.

        `wanted` is the first request, and `trial` is the one that was accepted. Their difference
        goes into the report, with anything unexpected in the reply.
        """
        dataset = trial.query.dataset
        detail = "no data for this call (3001)"
        if isinstance(content, Reply):
            rows = read_rows(trial.query, content, 0)
            self.trials.learn(trial.query, rows.table)
            self.report.paging(dataset, content, trial.page_size)
            self.report.surprises(dataset, content, rows.extra_paths)
            detail = counted(rows.table.num_rows, "row")
        if trial.query.template != wanted.query.template and dataset.fallback:
            self.report.add(dataset, "the usual request is refused, and the examples' accepted")
            if warning := dataset.fallback.warning:
                return Step(dataset.service.name, "warning", f"{dataset.name}: {warning}")
        elif trial.query != wanted.query:
            self.report.add(dataset, "the period is refused, and a shorter one accepted")
        elif trial != wanted:
            sizes = (
                f"a page of {wanted.page_size} is refused, and one of {trial.page_size} accepted"
            )
            self.report.add(dataset, sizes)
        return Step(dataset.service.name, "ok", f"{dataset.name}: {detail}")

    def _answered(self, trial: Trial, step: Step) -> None:
        """Report the host, TLS, login and profile as passed, if not yet done, and then `step`."""
        self._pass_steps_before(None, trial)
        self.tell(step)

    async def _fail(self, trial: Trial, failure: RequestFailure) -> None:
        """Find the step that caused a trial's failure, and report that step as failed.

        If the refusal may mean a wrong login, another service is asked first. Raise the error if
        the host, TLS, login or profile failed, or if no login has worked yet. Otherwise add it to
        `errors` and `failed`, so that the check continues.
        """
        dataset, second = trial.query.dataset, None
        if LOGIN not in self.passed and is_in_doubt(failure):
            second = await self._ask_witness(trial)
        has_contact, logged_in = self.caller.has_contact, LOGIN in self.passed
        diagnosis = diagnose(second or failure, trial.query.template, has_contact, logged_in)
        # A service in trouble says nothing of the login, and a silent one nothing of TLS.
        self._pass_steps_before(diagnosis.step or (LOGIN if has_contact else TLS), trial)
        self.tell(Step(diagnosis.step or dataset.service.name, "FAILED"))
        if diagnosis.error.exit_status == 1:
            self.report.failure(dataset, failure.problem)
        if diagnosis.step or not logged_in:
            raise diagnosis.error
        self.errors.append(diagnosis.error)
        self.failed[dataset.service.action] = code_of(failure.problem)

    async def _ask_witness(self, denied: Trial) -> RequestFailure | None:
        """Call another service, to learn whether the login was the reason for a denial.

        Return its refusal if that shows a wrong login or profile, and otherwise None. If it accepts
        the login, report the steps from host to profile as passed.
        """
        task = replace(witness_for(denied.query.dataset), perfil=denied.query.template.profile)
        trial = self.trials.trial(task)
        content = await self.caller.ask(trial.query, trial.page_size)
        if not isinstance(content, RequestFailure) or isinstance(content, AskForLess):
            self._pass_steps_before(None, trial)
        return content if isinstance(content, WrongLogin | FailProfile) else None

    def _pass_steps_before(self, failed: str | None, trial: Trial) -> None:
        """Report host, TLS, login and profile as passed, in that order, stopping before `failed`.

        With None, all four pass. No step is reported twice.
        """
        mutual = "the server is trusted, and accepts the client certificate"
        is_proxied = self.access.settings.proxy_for(self.access.url)
        details = {
            HOST: self.access.url + (" through the proxy" if is_proxied else ""),
            TLS: mutual if self.access.tls else "plain http on loopback has none",
            LOGIN: "user and password accepted",
            PROFILE: f"{trial.query.template.profile} accepted",
        }
        for name, detail in details.items():
            if name == failed:
                return
            if name not in self.passed:
                self.passed.add(name)
                self.tell(Step(name, "ok", detail))
