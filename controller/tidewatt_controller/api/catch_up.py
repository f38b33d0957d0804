"""A queue for reports that carry many steps, as every site's do after an outage."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator

from fastapi import Depends, params

from tidewatt_runtime.http.body import Body

_FEW_STEPS = 8
_AT_ONCE = 2  # while one is being checked, it takes the interpreter from whoever holds the database


def catch_up_queue() -> params.Depends:
    """A dependency that lets two long reports be booked at a time. It goes after the route's guard.

    Reports that wait here hold no thread, so other calls still find one.
    """
    places = asyncio.Semaphore(_AT_ONCE)
    one_each: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)  # a retry waits for the report that timed out

    async def wait(site: str, body: Body) -> AsyncIterator[None]:
        steps = body.get("steps") if isinstance(body, dict) else None
        if isinstance(steps, list) and len(steps) > _FEW_STEPS:
            async with one_each[site], places:
                yield
        else:
            yield

    queue: params.Depends = Depends(wait, scope="function")
    return queue
