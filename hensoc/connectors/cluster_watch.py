"""Waiting for a Dask cluster: Dask itself waits for ever, and says nothing."""

import math
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

from hensoc.errors import InputError

WAIT_SETTING = "HENSOC_CLUSTER_WAIT"
WAIT_SECONDS = 60.0
"""Enough for a worker that has died to be restarted."""

_ANSWER_SECONDS = 15.0  # for the scheduler and its workers to tell their versions


class ClusterWatch:
    """It tells what a cluster that gives no results lacks, and gives up when that has lasted too long."""

    def __init__(self, client: Any, address: str, point_seconds: float, tell: Callable[[str], None]) -> None:
        """`point_seconds` is the longest that a sound worker can take over one point."""
        self._client, self._address, self._point_seconds, self._tell = client, address, point_seconds, tell
        self._patience = _patience()
        self._last_result = time.monotonic()
        self._waiting_since: float | None = None
        self._told = ""

    def progressed(self) -> None:
        if self._told:
            self._tell(f"The Dask cluster at {self._address} is working.")
        self._last_result, self._waiting_since, self._told = time.monotonic(), None, ""

    def is_fit(self) -> bool:
        """Call this while nothing arrives. It raises once the time to wait is over."""
        now, obstacle = time.monotonic(), self._obstacle()
        if not obstacle and now > self._last_result + self._point_seconds:
            obstacle = f"has given no result for over {self._point_seconds:g} s. See whether other work keeps it busy"
        if not obstacle:
            self._waiting_since = None
            return True
        self._waiting_since = self._waiting_since or now
        left, state = self._waiting_since + self._patience - now, f"The Dask cluster at {self._address} {obstacle}."
        if left <= 0:
            raise InputError(
                f"{state} hensoc waited {self._patience:g} s, which {WAIT_SETTING} can change. "
                "Points that were stored are kept: run the same command again to go on."
            )
        if obstacle != self._told:
            self._told = obstacle
            self._tell(f"{state} Waiting up to {math.ceil(left)} s.")
        return False

    def _obstacle(self) -> str:
        async def versions() -> Any:
            return await self._client.get_versions(packages=["hensoc"])

        try:
            found = self._client.sync(versions, callback_timeout=_ANSWER_SECONDS)
        except (OSError, AttributeError):  # a client that is reconnecting has no scheduler to ask
            return "does not answer. Check its scheduler and its workers"
        if not found["workers"]:
            return f"has no workers. Start one with: dask worker {self._address}"
        machines = {"the scheduler": found["scheduler"]} | {f"the worker {x}": y for x, y in found["workers"].items()}
        own = _versions(found["client"])
        for machine, about in machines.items():
            for package, version in _versions(about).items():
                if version != own[package]:
                    has = f"{package} {version}" if version else f"no {package}"
                    return f"does not fit: {machine} has {has}, and this machine has {own[package]}. Update or stop it"
        return ""


def _versions(about: Mapping[str, Any]) -> dict[str, str]:
    """Those that must agree. Python's last digits do not change what Dask sends."""
    packages = about["packages"]
    python = ".".join(str(packages.get("python")).split(".")[:2])
    return {"hensoc": packages.get("hensoc") or "", "Dask": packages.get("distributed") or "", "Python": python}


def _patience() -> float:
    setting = os.environ.get(WAIT_SETTING, "").strip()
    try:
        seconds = float(setting or WAIT_SECONDS)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"{WAIT_SETTING} is '{setting}'. Give the seconds to wait for a cluster, such as 600.")
    return seconds
