"""A simulated plant's connection to a server: one stream, opened again whenever it breaks."""

import secrets
import time as clock
from contextlib import suppress
from typing import Self

import grpc

from hensoc.errors import InputError, listing
from hensoc.services.client import Answer, Client, Readings, ServiceError, Stream
from hensoc.soc.law.model import Model

_DEADLINE = 15.0
_PAUSE = 1.0
_PATIENCE = 60.0
_OUTAGES = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED)


class ServerLink:
    """The server must have `model` active, under any name.

    A simulated plant runs far faster than a server restarts. So each call that fails takes a real second, and only
    after a minute of those does the link give up and let the run finish.
    """

    def __init__(self, address: str, model: Model) -> None:
        self._client, self._address, self._handles = Client(address, timeout=_DEADLINE), address, model.law.handles
        # A name of its own, so that the trial neither meets nor changes a real plant's trust.
        self._plant = f"loop {secrets.token_hex(4)}"
        self._stream: Stream | None = None
        self._lost_at: float | None = None
        try:
            self._name = self._served_as(model)
        except BaseException:
            self._client.close()
            raise

    def _served_as(self, model: Model) -> str:
        active = [version.model for version in self._client.list_models() if version.active and not version.fault]
        text = Model.from_json(model.to_json()).to_json()  # reading turns whole numbers into floats
        for name in sorted(active, key=lambda name: name != model.name):
            file = self._client.get_model(name, include_file=True).file
            if Model.from_json(file.decode("utf-8-sig"), f"{self._address}: {name}").to_json() == text:
                return name
        others = f" The active models, {listing(active)}, differ from it." if active else ""
        raise InputError(f"{self._address} does not serve this model.{others} Start it with: hensoc serve MODEL")

    def step(self, readings: Readings, time: float) -> Answer | None:
        if self._lost_at is not None and clock.monotonic() > self._lost_at + _PATIENCE:
            return None
        try:
            self._stream = self._stream or self._client.stream(self._name, plant=self._plant)
            answer = self._stream.step(readings, time)
        except ServiceError as error:
            if error.code not in _OUTAGES:
                raise
            self.drop()
            self._lost_at = self._lost_at or clock.monotonic()
            clock.sleep(_PAUSE)
            return None
        self._lost_at = None
        if answer.setpoints and answer.setpoints.keys() != set(self._handles.names):
            raise InputError(f"{self._address}: version {answer.version} became active, and it moves other handles.")
        return answer

    def drop(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.drop()
        if self._lost_at is None:
            with suppress(ServiceError):
                self._client.forget_plant(self._name, self._plant)
        self._client.close()
