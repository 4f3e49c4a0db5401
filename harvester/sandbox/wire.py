"""Delivers a verdict over HTTP, with whatever was to go wrong on the way."""

import asyncio
import math
import struct
import zlib
from functools import lru_cache

from aiohttp import web

from harvester.sandbox.behaviour import Behaviour, Mishap
from harvester.sandbox.desk import Verdict

REDIRECT_PATH = "/_sandbox/redirected"
_XML = {"Content-Type": "text/xml"}  # the platform names no charset
_GATEWAY_PAGE = b"<html><head><title>Aviso</title></head><body>Tente mais tarde.</body></html>"
_DTD = b'<!DOCTYPE Envelope [<!ENTITY nome "sintetico">]>'


def _with_nested_entities(body: bytes) -> bytes:
    """Nine levels of ten: a gigabyte, for a parser that expands them."""
    levels = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    declaration = f'<!DOCTYPE Envelope [<!ENTITY e0 "x">{levels}]>'.encode()
    return declaration + body.replace(b"transactionId>", b"transactionId>&e9;", 1)


@lru_cache(maxsize=2)
def _gzip_of_spaces(megabytes: int) -> bytes:
    """A full flush makes a block stand alone, so one is compressed and then repeated."""
    spaces = b" " * 2**20
    deflate = zlib.compressobj(wbits=-zlib.MAX_WBITS)
    block = deflate.compress(spaces) + deflate.flush(zlib.Z_FULL_FLUSH)
    checksum = 0
    for _ in range(megabytes):
        checksum = zlib.crc32(spaces, checksum)
    trailer = struct.pack("<II", checksum, megabytes * len(spaces) % 2**32)
    return b"\x1f\x8b\x08\0\0\0\0\0\0\xff" + block * megabytes + deflate.flush() + trailer


def _retry_after(behaviour: Behaviour) -> dict[str, str]:
    seconds = behaviour.retry_after
    return {} if seconds is None else {"Retry-After": str(math.ceil(seconds))}


def _response(verdict: Verdict, behaviour: Behaviour) -> web.Response:
    status, body, headers = verdict.status, verdict.body, _XML
    match verdict.mishap:
        case Mishap.OVER_QUOTA:
            headers = _XML | _retry_after(behaviour)
        case Mishap.HTTP_429 | Mishap.HTTP_502 | Mishap.HTTP_503:
            status, body = int(verdict.mishap), _GATEWAY_PAGE
            headers = {"Content-Type": "text/html"} | _retry_after(behaviour)
        case Mishap.HTML:
            status, body, headers = 200, _GATEWAY_PAGE, {"Content-Type": "text/html"}
        case Mishap.EMPTY:
            status, body = 200, b""
        case Mishap.TRUNCATED:
            body = body[: len(body) * 2 // 3]
        case Mishap.REDIRECT:
            status, body, headers = 307, b"", {"Location": REDIRECT_PATH}
        case Mishap.DTD:
            body = _DTD + body
        case Mishap.ENTITIES:
            body = _with_nested_entities(body)
        case Mishap.GZIP_BOMB:
            status, body = 200, _gzip_of_spaces(behaviour.bomb_megabytes)
            headers = _XML | {"Content-Encoding": "gzip"}
    return web.Response(status=status, body=body, headers=headers)


async def _hang_up(request: web.BaseRequest, verdict: Verdict) -> web.StreamResponse:
    response = web.StreamResponse(status=verdict.status, headers=_XML)
    if verdict.mishap is Mishap.CUT_OFF:
        response.content_length = len(verdict.body)
        await response.prepare(request)
        await response.write(verdict.body[: len(verdict.body) // 2])
    if request.transport is not None:
        if verdict.mishap is Mishap.RESET:
            request.transport.abort()
        else:
            request.transport.close()
    return response


async def deliver(
    request: web.BaseRequest, verdict: Verdict, behaviour: Behaviour
) -> web.StreamResponse:
    if verdict.mishap in (Mishap.CUT_OFF, Mishap.RESET, Mishap.STALE):
        return await _hang_up(request, verdict)
    if verdict.mishap is Mishap.STALL:
        await asyncio.sleep(behaviour.stall_seconds)
    return _response(verdict, behaviour)
