"""A request's JSON body, within limits on time, size and nesting."""

import asyncio
from typing import Annotated, Any

import numpy as np
from fastapi import Depends, HTTPException, Request
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from tidewatt_models.errors import InputError
from tidewatt_runtime.files.documents import parse_json

MAX_BODY_BYTES = 8 * 2**20
MAX_VALUES = 500_000
MAX_DEPTH = 32
BYTES_PER_REQUEST = 16 * 2**10  # against the caller's rate, a body counts as one more request for each of these
_SMALL_BYTES = 64 * 2**10  # parsed sooner than it is handed to a thread
_NOT_MARKS = bytes(set(range(256)) - set(b'"[]{},'))


async def _json_body(request: Request) -> Any:
    too_large = f"the body is larger than {MAX_BODY_BYTES // 2**20} MiB"
    if int(request.headers.get("Content-Length", 0)) > MAX_BODY_BYTES:
        raise HTTPException(413, too_large)
    seconds = request.app.state.gate.limits.request_seconds
    body = bytearray()
    try:
        async with asyncio.timeout(seconds):
            async for chunk in request.stream():
                body += chunk
                request.state.caller.spend(len(chunk) / BYTES_PER_REQUEST)
                if len(body) > MAX_BODY_BYTES:
                    raise HTTPException(413, too_large)
    except TimeoutError:
        raise HTTPException(408, f"the body did not arrive within {seconds:g} s", {"Connection": "close"}) from None
    except ClientDisconnect:
        raise HTTPException(400, "the body was cut short") from None
    return parse_body(bytes(body)) if len(body) <= _SMALL_BYTES else await run_in_threadpool(parse_body, bytes(body))


Body = Annotated[Any, Depends(_json_body)]
"""A route's parameter. The route needs a guard of the gate."""


def parse_body(body: bytes) -> Any:
    """Parse a body as JSON. The limits are checked on the bytes, before any value is built."""
    try:
        text = body.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"the body: byte {error.start + 1}: not UTF-8") from None
    marks = np.frombuffer(body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_MARKS), np.uint8)
    marks = marks[~np.logical_xor.accumulate(marks == ord('"'))]  # those outside strings
    opens, closes = (marks == ord("[")) | (marks == ord("{")), (marks == ord("]")) | (marks == ord("}"))
    if np.cumsum(opens.view(np.int8) - closes.view(np.int8), dtype=np.int32).max(initial=0) > MAX_DEPTH:
        raise InputError(f"the body: nested too deeply; the limit is {MAX_DEPTH} levels")
    if np.count_nonzero(opens | (marks == ord(","))) > MAX_VALUES:
        raise HTTPException(413, f"the body holds more than {MAX_VALUES:,} values")
    return parse_json(text, "the body")
