"""The steps in order, up to the first that fails."""

import asyncio
import time
from contextlib import ExitStack
from dataclasses import dataclass, field

from harvester.check.caller import Caller, Outcome
from harvester.check.diagnosis import diagnose
from harvester.check.differences import Differences
from harvester.check.probes import Probe, Prober, job_without_ids, tasks_to_try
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
from harvester.client.access import (
    RENEWAL_DAYS,
    Access,
    Destination,
    built_in_sandbox,
    warnings_about,
)
from harvester.client.problems import Setback
from harvester.client.state import RequestLog, SavedLimits, open_state
from harvester.client.transport import Transport
from harvester.job.model import Job
from harvester.settings.values import load_settings
from harvester.soap.reply import Reply
from harvester.soap.rows import read_rows

_PARAMETER_FAULTS = ("3006", "3007")
_PASSED = "All steps passed."
_PASSED_IN_VAIN = (
    "All steps passed, but against the built-in sandbox: your own credentials were not tried. "
    "To try them, set `environment: production` in the job."
)


def check_access(job: Job | None, tell: Tell, differences: Differences) -> str:
    """The closing words, or else the failed step's error."""
    job = job or job_without_ids()
    with ExitStack() as stack:
        with failing_as(SETTINGS, tell):
            destination = _complete_destination(job)
            state = stack.enter_context(open_state(destination.state_folder, destination.peer))
        url, settings = destination.target.url, destination.settings
        tell(Step(SETTINGS, "ok", "all are set" if url else "the built-in sandbox needs none"))
        with failing_as(CERTIFICATE, tell):
            sandbox = built_in_sandbox(job.rate, faults=False)
            access = Access.to(url, settings) if url else stack.enter_context(sandbox)
        tell(_certificate_step(access))
        for warning in warnings_about(job, destination, None):
            tell(Step("rate", "warning", warning))
        differences.about(destination.target, access.settings)
        prober = Prober(destination.profile or 0, int(time.time()))
        asyncio.run(_Calls(access, prober, tell, differences).make(job, *state))
    return _PASSED if url else _PASSED_IN_VAIN


def _complete_destination(job: Job) -> Destination:
    destination = Destination.of(job, load_settings(), None)
    target, settings = destination.target, destination.settings
    needs_profile = job.perfil is None and any(task.perfil is None for task in job.tasks)
    settings.require_login(target, needs_perfil=needs_profile)
    if target.url:
        settings.proxy_for(target.url)
    return destination


def _certificate_step(access: Access) -> Step:
    if (identity := access.identity) is None:
        return Step(CERTIFICATE, "ok", "plain http on loopback needs none")
    expiry = f"expires on {identity.expires:%Y-%m-%d}, in {identity.days_left} days"
    if identity.days_left < RENEWAL_DAYS:
        return Step(CERTIFICATE, "warning", f"{expiry}: renew it, and register the new one")
    return Step(CERTIFICATE, "ok", f"opens; {expiry}")


@dataclass
class _Calls:
    """Host, TLS, login and profile are all read off the first call, so it costs one login."""

    access: Access
    prober: Prober
    tell: Tell
    differences: Differences
    passed: set[str] = field(default_factory=set)

    async def make(self, job: Job, ledger: RequestLog, memory: SavedLimits) -> None:
        access = self.access
        transport = Transport(access.url, access.tls, self._proxy, job.timeout)
        caller = Caller(job, access.settings, transport, ledger, memory)
        try:
            for task in tasks_to_try(job):
                probe = self.prober.probe(task)
                outcome = await caller.ask(probe)
                self._judge(probe, outcome, caller.has_contact)
        finally:
            await transport.close()

    @property
    def _proxy(self) -> str | None:
        return self.access.settings.proxy_for(self.access.url)

    def _judge(self, probe: Probe, outcome: Outcome, has_contact: bool) -> None:
        content, dataset = outcome.content, probe.query.dataset
        if isinstance(content, Setback):
            if not (probe.has_placeholder and content.problem.code in _PARAMETER_FAULTS):
                self._fail(probe, content, has_contact)
            detail = f"answers, but refuses a made-up id ({content.problem.code}): a run will tell"
            self._answered(probe, Step(dataset.service.name, "warning", detail))
            return
        if outcome.page_size != probe.page_size:
            self.differences.page_refused(dataset, probe.page_size, outcome.page_size)
        detail = "no data for this call (3001)"
        if isinstance(content, Reply):
            rows = read_rows(probe.query, content, 0)
            self.prober.learn(dataset, rows.table)
            self.differences.reply(dataset, content, outcome.page_size, rows.extra_paths)
            detail = f"{rows.table.num_rows:,} row{'' if rows.table.num_rows == 1 else 's'}"
        self._answered(probe, Step(dataset.service.name, "ok", f"{dataset.name}: {detail}"))

    def _answered(self, probe: Probe, step: Step) -> None:
        self._pass_steps_before(None, probe)
        self.tell(step)

    def _fail(self, probe: Probe, setback: Setback, has_contact: bool) -> None:
        dataset = probe.query.dataset
        diagnosis = diagnose(setback, probe.query.scope, has_contact, LOGIN in self.passed)
        # A service in trouble says nothing of the login, and a silent one nothing of TLS.
        self._pass_steps_before(diagnosis.step or (LOGIN if has_contact else TLS), probe)
        self.tell(Step(diagnosis.step or dataset.service.name, "FAILED"))
        if diagnosis.error.exit_status == 1:
            self.differences.failure(dataset, setback.problem)
        raise diagnosis.error

    def _pass_steps_before(self, failed: str | None, probe: Probe) -> None:
        mutual = "the server is trusted, and accepts the client certificate"
        details = {
            HOST: self.access.url + (" through the proxy" if self._proxy else ""),
            TLS: mutual if self.access.tls else "plain http on loopback has none",
            LOGIN: "user and password accepted",
            PROFILE: f"{probe.query.scope.profile} accepted",
        }
        for name, detail in details.items():
            if name == failed:
                return
            if name not in self.passed:
                self.passed.add(name)
                self.tell(Step(name, "ok", detail))
