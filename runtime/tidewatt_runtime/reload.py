"""Reading the configuration again on SIGHUP. A daemon keeps what it has until the new one has proved usable."""

import logging
import signal
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Generic

from fastapi import FastAPI
from starlette.types import Receive, Scope, Send

from tidewatt_models.errors import InputError
from tidewatt_runtime.config import Config

logger = logging.getLogger(__name__)

_FIXED = ("state_dir", "timing", "clock_file", "listen")


class Reloader(Generic[Config]):
    """Reloads on SIGHUP, and must be made on the main thread. `fixed` names more settings that need a restart."""

    def __init__(self, config: Config, reread: Callable[[], Config] | None, fixed: Iterable[str] = ()) -> None:
        self.config = config
        self.refused = False  # whether the last reload was refused
        self._reread = reread
        self._fixed = (*_FIXED, *fixed)
        self._asked = False
        if reread:
            signal.signal(signal.SIGHUP, self._ask)

    def _ask(self, *_: object) -> None:
        self._asked = True

    def reload_if_asked(self, adopt: Callable[[Config], None]) -> None:
        """If SIGHUP has come, read the configuration and pass it to `adopt`, which must change nothing if it fails."""
        if not (self._asked and self._reread):
            return
        self._asked = False
        try:
            config = self._reread()
            if changed := [name for name in self._fixed if attrgetter(name)(config) != attrgetter(name)(self.config)]:
                raise InputError(f"a change of {' or '.join(changed)} needs a restart")
            adopt(config)
        except Exception as error:
            self.refused = True
            logger.error("kept the old configuration: %s", error, exc_info=not isinstance(error, InputError))
        else:
            self.config, self.refused = config, False
            logger.info("reloaded the configuration")


class Front(FastAPI):
    """Passes each request to `current`, so that a reload can replace the app and keep the port open."""

    def __init__(self) -> None:
        super().__init__()
        self.current = FastAPI()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self.current(scope, receive, send)
