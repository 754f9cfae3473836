"""The routes by which a microscope's script reads the status and gives settings, as JSON."""

import asyncio
import json
from collections.abc import Callable
from typing import Any

from tornado import web

from stream4d.live.monitor import Monitor
from stream4d.model.errors import InputError
from stream4d_dashboard.app.background import explain

_MOST_BYTES = 2**16


class Remote(web.RequestHandler):
    """Every answer is a JSON object; a refusal has the one key `error`."""

    def initialize(self, monitor: Monitor | None) -> None:
        self._monitor = monitor

    async def get(self, route: str) -> None:
        if route == "keep":
            return self._refuse(405, "use POST")
        if route == "status":
            return await self._answer(lambda monitor: monitor.describe())
        return await self._answer(lambda monitor: monitor.describe()["settings"])

    async def post(self, route: str) -> None:
        if route == "status":
            return self._refuse(405, "use GET")
        if route == "keep":
            return await self._answer(lambda monitor: {"file": monitor.keep_pass().name})
        # A form on another site cannot send this type, even from a browser that gives no origin.
        kind = self.request.headers.get("Content-Type", "").partition(";")[0]
        if kind.strip().lower() != "application/json":
            return self._refuse(415, "send the header Content-Type: application/json")
        return await self._answer(self._change)

    def _change(self, monitor: Monitor) -> dict[str, Any]:
        if len(self.request.body) > _MOST_BYTES:
            raise InputError(f"the body is longer than {_MOST_BYTES} bytes")
        try:
            changes = json.loads(self.request.body)
        except (ValueError, RecursionError):
            changes = None
        if not isinstance(changes, dict):
            raise InputError('the body is not a JSON object, such as {"scan.step": 2.5}')
        monitor.set_values(changes)
        return dict(monitor.describe()["settings"])

    async def _answer(self, ask: Callable[[Monitor], dict[str, Any]]) -> None:
        if self._monitor is None:
            return self._refuse(404, "there is no camera: this dashboard only shows files")
        try:
            self.write(await asyncio.to_thread(ask, self._monitor))
        except Exception as error:
            self._refuse(400 if isinstance(error, InputError) else 500, explain(error))
        return None

    def _refuse(self, status: int, reason: str) -> None:
        self.set_status(status)
        self.write({"error": reason})
