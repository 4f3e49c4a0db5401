import gzip
import random
import zlib

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from harvester.catalog import DATASETS
from harvester.client import transport as transport_module
from harvester.client.problems import FailQuery, TryAgain
from harvester.client.transport import Response, Transport


@pytest.mark.parametrize(
    ("header", "date"),
    [
        ("Sun, 09 Sep 2001 01:46:40 GMT", 1e9),
        ("Sun Sep  9 01:46:40 2001", 1e9),
        ("Sat, 08 Sep 2001 22:46:40 -0300", 1e9),
        ("yesterday", None),
        ("", None),
    ],
)
async def test_response_has_the_servers_date(header, date):
    async def answer(request):
        return web.Response(headers={"Date": header})

    async with RawTestServer(answer) as server:
        transport = Transport(f"http://127.0.0.1:{server.port}", None, None, 5)
        response = await transport.post(DATASETS["pld_horario"].service, b"")
        await transport.close()
    assert response.date == date


def body_of(payload):
    return Response(200, None, "gzip", payload).body()


def test_every_member_of_a_gzip_body_is_read():
    parts = [b"first", b"", random.Random(1).randbytes(100_000), *[b"x"] * 5000]
    payload = b"".join(map(gzip.compress, parts))
    assert body_of(payload) == body_of(payload + b"\0\r\n") == b"".join(parts)
    assert body_of(zlib.compress(b"deflate")) == b"deflate"


@pytest.mark.parametrize("kept", [0, 10, -1, -12])
def test_a_gzip_body_that_is_cut_in_any_member_is_asked_for_again(kept):
    with pytest.raises(TryAgain, match="damaged"):
        body_of((gzip.compress(b"first") + gzip.compress(b"second"))[:kept])


def test_the_size_limit_counts_all_members(monkeypatch):
    monkeypatch.setattr(transport_module, "MAX_REPLY_BYTES", 100)
    assert len(body_of(gzip.compress(bytes(50)) * 2)) == 100
    with pytest.raises(FailQuery, match="page_size"):
        body_of(gzip.compress(bytes(50)) * 3)
