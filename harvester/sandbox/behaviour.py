"""The switches: all that is unknown about the platform, and all the ways in which it can fail."""

import time
from collections.abc import Callable, Collection, Mapping, MutableSequence
from dataclasses import dataclass, field
from datetime import date
from enum import StrEnum
from typing import Literal

from harvester.sandbox.arrivals import Arrival


class Mishap(StrEnum):
    """What can befall one request. Its value, as text or a number, does as well as the member."""

    UNAVAILABLE = "1001"
    ACCESS_DENIED = "2001"
    INVALID_XML = "2002"
    OVER_QUOTA = "2003"
    NO_DATA = "3001"
    PROCESSING = "3002"
    INVALID_PARAMETERS = "3006"
    DATA_ERROR = "3007"
    BACK_END_ERROR = "4001"
    UNEXPECTED = "9999"
    HTTP_429 = "429"
    HTTP_502 = "502"
    HTTP_503 = "503"
    CUT_OFF = "cut_off"
    TRUNCATED = "truncated"
    RESET = "reset"
    STALE = "stale"
    STALL = "stall"
    HTML = "html"
    EMPTY = "empty"
    REDIRECT = "redirect"
    DTD = "dtd"
    ENTITIES = "entities"
    GZIP_BOMB = "gzip_bomb"
    ECHO_PASSWORD = "echo_password"


MishapName = Mishap | str | int
Script = Callable[[Arrival], MishapName | bytes | None]

TRANSIENT = (
    *("1001", "3002", "4001", "9999", "502", "503"),
    *("cut_off", "truncated", "reset", "stale", "html", "empty"),
)
"""The mishaps that a prompt retry gets past."""


@dataclass
class Outage:
    """Lets `after` requests through, then fails the rest until it is cleared.

    It ends by itself after failing `requests` of them, or `seconds` after failing the first.
    """

    how: MishapName = Mishap.UNAVAILABLE
    after: int = 0
    requests: int | None = None
    seconds: float | None = None
    _seen: int = field(default=0, init=False, repr=False, compare=False)
    _began: float | None = field(default=None, init=False, repr=False, compare=False)

    def strikes(self, now: float) -> bool:
        self._seen += 1
        into = self._seen - self.after
        if into <= 0:
            return False
        if self._began is None:
            self._began = now
        lasts = self.seconds is None or now - self._began < self.seconds
        return lasts and (self.requests is None or into <= self.requests)


@dataclass(slots=True, kw_only=True)
class Behaviour:
    """The defaults are a healthy platform. docs/sandbox.md explains each switch."""

    # Access and quota. These and the latency hold for every request, whatever `only` says.
    username: str = "sandbox"
    password: str = field(default="senha-sintetica-7391", repr=False)
    login_refusal: Literal["explicit", "vague"] = "explicit"
    not_granted: Collection[str] = ()
    profile_refusal_code: int | None = 2001
    quota: tuple[int, float] | None = (600, 60)
    quota_window: Literal["sliding", "fixed"] = "sliding"
    quota_per: Literal["service", "all"] = "service"
    quota_refusal: Literal["2003", "429", 2003, 429] = "2003"
    quota_counts_refusals: bool = False
    retry_after: float | None = None
    latency: float = 0
    jitter: float = 0
    clock: Callable[[], float] = time.monotonic

    only: Collection[str] = ()
    """Datasets or services to which the switches below are confined."""

    # Limits and paging.
    max_page_size: int | None = None
    oversize_page: Literal["refuse", "cut"] = "refuse"
    max_ids: int | None = None
    excess_ids: Literal["refuse", "ignore"] = "refuse"
    max_period_days: int | None = None
    refusal_code: int = 3006
    seconds_per_record: float = 0
    empty_id_fails_list: bool = False
    quantidade_itens: Literal["count", "size"] = "count"
    single_page_header: bool = True
    paging_header: bool = True
    ignores_paging: bool = False

    # What CCEE's documents leave open.
    fim_inclusive: bool = False
    parcelas_at_inicio: bool = False
    nao_validados: Literal["also", "only"] = "only"
    represents_self: bool = False
    perfis_need_agente: bool = False
    contratos_need_tipos: bool = False
    contratos_vigencia: Literal[
        "absent", "periodoVigencia", "vigencia", "periodo", "bare", "contract", "unknown"
    ] = "absent"
    contratos_vigencias: Literal["all", "asked"] = "all"
    hour_label: Literal["start", "end"] = "start"
    readings_chosen_by: Literal["label", "hour"] = "label"
    hourly_standard_time: bool = False
    readings_scale: float = 1
    missed_hours: Literal["estimated", "flagged"] = "estimated"
    obter_ponto_fails: bool = False

    # Settlement results.
    report_versions: Literal["current", "all"] = "current"
    event_only_quadro: Literal["either", "agent", "bare"] = "either"
    acronym_paging: Literal["acronyms", "rows"] = "acronyms"
    acronym_hour: Literal["start", "end"] = "start"
    apostrophes: Literal["raw", "doubled"] = "raw"
    ragged_row: Literal["short", "long"] | None = None

    # Results. A pass is one reading of a query, from its first page on.
    unstable_order: Literal["shuffled", "boundary"] | None = None
    unstable_passes: int | None = 1
    changing_total_passes: int = 0
    later_page_3001_passes: int = 0
    repeat_every: int | None = None
    unasked_contracts: Collection[int] = ()
    unasked_years: bool = False

    stalled_points: Mapping[str, date] = field(default_factory=dict)

    # Failures.
    bad_ids: Mapping[int, MishapName] | Mapping[str, MishapName] = field(default_factory=dict)
    outage: Outage | None = None
    mishaps: MutableSequence[MishapName | None] = field(default_factory=list)
    mishap_rate: float = 0
    random_mishaps: Collection[MishapName] = TRANSIENT
    seed: int = 0
    script: Script | None = None
    stall_seconds: float = 3600
    bomb_megabytes: int = 512

    # Reply styles.
    latin1: bool = False
    forbidden_character: bool = False
    other_prefixes: bool = False
    comments: bool = False
    nil_elements: bool = False
    character_references: bool = False
    pretty: bool = False
    utc_times: bool = False
    alternative_spellings: bool = False
    unknown_element: bool = False
    unfit_value: bool = False
    long_decimals: bool = False

    @classmethod
    def demo(cls) -> "Behaviour":
        """Four faults among the first forty requests: too few to use up a request's retries."""
        faults = {4: "3002", 13: "4001", 24: "3002", 37: "4001"}
        return cls(mishaps=[faults.get(number) for number in range(1, 41)])

    def toward(self, arrival: Arrival) -> "Behaviour":
        """These switches, or healthy ones where `only` leaves this request out."""
        if not self.only or arrival.service in self.only or arrival.dataset in self.only:
            return self
        return Behaviour(retry_after=self.retry_after)
