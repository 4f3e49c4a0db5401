"""Works out a job's server, login and certificate before any request is sent."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from harvester.job.model import Job, Rate
from harvester.settings.certificate import Identity, load_identity, tls_context
from harvester.settings.target import Target, resolve_target
from harvester.settings.values import Settings, load_settings

RENEWAL_DAYS = 30
_CCEE_RATE = Rate()


@dataclass(frozen=True)
class Destination:
    """A job's server, output folder and profile. None of these needs the credentials."""

    target: Target
    settings: Settings
    output: Path
    profile: int | None

    @classmethod
    def of(cls, job: Job, settings: Settings) -> "Destination":
        """Work out a job's server, output folder and profile from the job and the settings.

        The job's own output and profile come first. The built-in sandbox has its own default
        profile.
        """
        target, profile = resolve_target(job.environment, settings), settings.perfil
        if target.url is None:
            from harvester.sandbox import Market

            profile = Market.profile
        folder = job.output or target.default_output
        return cls(target, settings, folder, job.perfil or profile)

    @property
    def peer(self) -> str:
        """The `user@host:port` under which the quota and the learned limits are stored."""
        return f"{self.settings.username}@{self.target.host}:{self.target.port}"

    @property
    def state_folder(self) -> Path | None:
        """The folder of the quota ledger. None for the built-in sandbox, which lasts one run."""
        return self.settings.require_state_dir() if self.target.url else None


@dataclass(frozen=True)
class Access:
    """A server's URL, with the credentials and the TLS context that are needed to call it."""

    url: str
    settings: Settings
    identity: Identity | None
    tls: ssl.SSLContext | None

    @classmethod
    def to(cls, url: str, settings: Settings) -> "Access":
        """Load the certificate, check the proxy's address, and return the access to a URL.

        Raise `JobError` if either is wrong. An `http://` URL needs neither.
        """
        if url.startswith("http://"):
            return cls(url, settings, None, None)
        identity = load_identity(settings)
        settings.proxy_for(url)
        return cls(url, settings, identity, tls_context(settings, identity))


def checked_access(job: Job, destination: Destination) -> Access | None:
    """Return the access to a job's server, or raise JobError if a setting is missing or wrong.

    Return None for the built-in sandbox, which starts only when the job runs.
    """
    if destination.target.url is None:
        return None
    needs_profile = job.perfil is None and any(task.perfil is None for task in job.tasks)
    destination.settings.require_login(destination.target, needs_perfil=needs_profile)
    return Access.to(destination.target.url, destination.settings)


def warnings_about(job: Job, destination: Destination, access: Access | None) -> Iterator[str]:
    """Yield a warning for a certificate that expires soon, and for a rate above CCEE's quota."""
    if access and (identity := access.identity) and identity.days_left < RENEWAL_DAYS:
        yield (
            f"the certificate expires on {identity.expires:%Y-%m-%d}, in {identity.days_left} "
            "days: renew it, and register the new one with CCEE"
        )
    windows = -(-_CCEE_RATE.seconds // job.rate.seconds)
    if destination.target.is_ccee and job.rate.requests * windows > _CCEE_RATE.requests:
        yield (
            f"a rate of {job.rate.requests} in {job.rate.seconds:g} s is above CCEE's quota of "
            "600 in 60 s: expect refusals"
        )


@contextmanager
def built_in_sandbox(rate: Rate, faults: bool) -> Iterator[Access]:
    """Run a sandbox with the quota `rate` during the block, and yield access with a test login.

    With `faults`, the sandbox also imitates failures of the service.
    """
    from harvester.sandbox import Behaviour, Sandbox

    behaviour = Behaviour.demo() if faults else Behaviour()
    behaviour = replace(behaviour, quota=(rate.requests, rate.seconds), quota_per=rate.per)
    with Sandbox(behaviour, log_limit=0) as sandbox:
        beside_certificates = sandbox.certificates.pfx.parent
        yield Access.to(sandbox.url, load_settings(sandbox.settings(), beside_certificates))
