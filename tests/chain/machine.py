"""A stand-in for a server. It has a finite rate, shuts down, boots, and adds up the energy that it uses."""

import asyncio
import time
from contextlib import suppress

RATE_RPS = 5
IDLE_W, PEAK_W = 120, 300
STANDBY_W = 5  # of the management controller
_LONGEST_WAIT_SECONDS = 2
_SHUTDOWN_SECONDS = 1


class Machine:
    """It serves one request at a time, and refuses one that would wait too long. Use it from one event loop."""

    def __init__(self, socket_path, boot_seconds):
        self.rate_rps = RATE_RPS
        self.power = "off"
        self.stops = 0
        self._socket_path, self._boot_seconds = socket_path, boot_seconds
        self._listener, self._connections = None, set()
        self._switching = asyncio.Lock()
        self._free_at = 0.0
        self._watts, self._joules, self._since = STANDBY_W, 0.0, time.monotonic()

    @property
    def up(self):
        return self._listener is not None

    @property
    def joules(self):
        return self._joules + self._watts * (time.monotonic() - self._since)

    async def switch(self, on):
        async with self._switching:
            if on and self.power == "off":
                self.power = "on"
                self._draw(PEAK_W)
                await asyncio.sleep(self._boot_seconds)
                await self.listen()
            elif not on and self.power == "on":
                self.power = "changing"
                self.stops += 1
                self.close()
                await asyncio.sleep(_SHUTDOWN_SECONDS)
                self.power = "off"
                self._draw(STANDBY_W)

    async def listen(self):
        self.power = "on"
        self._draw(IDLE_W)
        self._listener = await asyncio.start_unix_server(self._answer, self._socket_path)

    def close(self):
        """Requests under way are lost."""
        if self._listener:
            self._listener.close()
        self._listener = None
        for writer in self._connections:
            writer.transport.abort()

    def _draw(self, watts):
        self._joules, self._since, self._watts = self.joules, time.monotonic(), watts

    async def _answer(self, reader, writer):
        self._connections.add(writer)
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            await reader.readuntil(b"\r\n\r\n")
            status, name = await self._work(), self._socket_path.name
            writer.write(f"HTTP/1.1 {status} -\r\nContent-Length: {len(name)}\r\n".encode())
            writer.write(f"Connection: close\r\n\r\n{name}".encode())
        writer.close()
        self._connections.discard(writer)

    async def _work(self):
        now = time.monotonic()
        if self._free_at - now > _LONGEST_WAIT_SECONDS:
            return 503
        self._free_at = max(now, self._free_at) + 1 / self.rate_rps
        self._joules += (PEAK_W - IDLE_W) / self.rate_rps
        await asyncio.sleep(self._free_at - now)
        return 200
