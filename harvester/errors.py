"""The errors that reach users. Each carries the exit status of the command that meets it."""


class HarvesterError(Exception):
    """Base of every error that the harvester words for its user."""

    exit_status = 1


class JobError(HarvesterError):
    """A job, option or setting is wrong. Nothing was sent."""

    exit_status = 2

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


class AccessError(HarvesterError):
    """The host cannot be reached, or refuses the certificate or the login."""

    exit_status = 3


class OutputError(HarvesterError):
    """The output folder cannot be read or written. What it held is unharmed."""
