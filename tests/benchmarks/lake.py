"""What a day of a feed costs on a machine that keeps nothing, as its lake in S3 grows."""

import socket
import socketserver
import threading
import time
from contextlib import chdir, contextmanager, suppress
from datetime import datetime
from statistics import median
from urllib.parse import urlsplit
from uuid import uuid4

import pytest

import harvester
from harvester.timeline import DAY, ZONE
from tests.benchmarks.bench import LIFTED, amounts
from tests.benchmarks.regression import sources_of
from tests.support.s3 import ACCESS_KEY, SECRET_KEY, S3Lake, serving_moto
from tests.support.virtual import VirtualTime

RELEASE = "06abfac"
CONTRACTS = 5
MONTHS = (12, 120)
ROUNDS = 3
DAILY = amounts(CONTRACTS, "last 4 months..today", rate=LIFTED)


def lake(bench):
    ours, release = sources_of(bench.folder, RELEASE)
    bench.serve()
    with (
        serving_moto() as moto,
        _counting_relay(urlsplit(moto.url).port) as relay,
        pytest.MonkeyPatch.context() as patch,
    ):
        settings = {
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{relay.server_address[1]}",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        for name, value in settings.items():
            patch.setenv(name, value)

        def day(objects, source):
            """Return the requests, CPU and bytes of one run on a new copy of a lake."""
            copy = _new_lake(moto, objects)
            uri, relay.count = _uri(copy, relay), 0
            # The last --output wins. The release has only --publish, from an empty folder.
            option = "--output" if source is ours else "--publish"
            run = bench.harvester("run", uuid4().hex, DAILY, option, uri, source=source)
            return len(run.arrivals), run.cpu, relay.count

        lakes = list(_lakes_of_yesterday(bench, moto, relay))
        kept = bench.harvester("run", "kept", DAILY, source=ours)
        yield f"a kept output: {len(kept.arrivals)} requests, {kept.cpu:.2f} s of CPU"
        for name, source, rounds in (("--output", ours, ROUNDS), (RELEASE, release, 1)):
            runs = [[day(objects, source) for objects in lakes] for _ in range(rounds)]
            small, large = (
                [median(figures) for figures in zip(*own, strict=True)]
                for own in zip(*runs, strict=True)
            )
            for months, (requests, cpu, moved) in zip(MONTHS, (small, large), strict=True):
                yield f"{name}, {months} months: {requests} requests, {cpu:.2f} s, {moved:,} B"
            cpu, moved = large[1] / small[1], large[2] / small[2]
            yield f"{name}, ten times the lake: CPU {cpu:.2f} times, bytes {moved:.2f} times"


def _lakes_of_yesterday(bench, moto, relay):
    """Yield the objects of each lake, as an output published them a day ago."""
    with pytest.MonkeyPatch.context() as patch, chdir(bench.folder):
        for name, value in bench.sandbox.settings().items():
            patch.setenv(name, value)
        patch.setenv("HARVESTER_STATE_DIR", str(bench.folder / "state"))
        VirtualTime(bench.sandbox, patch).skip(-DAY)
        today, store = datetime.fromtimestamp(time.time(), ZONE), _new_lake(moto, {})
        for months in MONTHS:
            year, month = divmod(today.year * 12 + today.month - months, 12)
            job = DAILY | {"periods": f"{year}-{month + 1:02}..today"}
            harvester.run(job, output="kept", publish=_uri(store, relay))
            yield store.objects()
    bench.serve()


def _new_lake(moto, objects):
    store = S3Lake(moto.url, uuid4().hex)
    store.client.create_bucket(Bucket=store.bucket)
    for name, content in objects.items():
        store.put(name, content)
    return store


def _uri(store, relay):
    port = relay.server_address[1]
    return f"{store.uri}?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1"


@contextmanager
def _counting_relay(port):
    """Pass connections on to a port of loopback, and count the bytes of both directions."""
    lock = threading.Lock()

    def copy(source, target):
        with suppress(OSError):
            while block := source.recv(2**16):
                with lock:
                    relay.count += len(block)
                target.sendall(block)
            target.shutdown(socket.SHUT_WR)

    def handle(client, *_):
        with socket.create_connection(("127.0.0.1", port)) as server:
            threading.Thread(target=copy, args=(client, server), daemon=True).start()
            copy(server, client)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handle) as relay:
        relay.count, relay.daemon_threads = 0, True
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        try:
            yield relay
        finally:
            relay.shutdown()
