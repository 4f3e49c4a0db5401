import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from harvester.catalog import DATASETS
from harvester.client.transport import Transport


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
