"""JSON values and plain errors over Cubbyhole's imports.

For transactions, objects and raw bytes, use the modules of `wit_world.imports` yourself.
"""

import inspect
import json
import random
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

from componentize_py_types import Err
from wit_world import exports
from wit_world.imports import log as _log
from wit_world.imports import secrets as _secrets
from wit_world.imports import settings as _settings
from wit_world.imports import storage, types
from wit_world.imports.types import Stamp

T = TypeVar("T")

_UPDATE_ATTEMPTS = 100
_LONGEST_PAUSE_SECONDS = 0.128
_PAGE_SIZE = 100


class Failure(Exception):
    """An error whose message is meant for the caller. Any other also prints its traceback."""


class HostError(Failure):
    """An operation that the host refused."""

    def __init__(self, error: types.Error) -> None:
        code, message = _describe(error)
        super().__init__(message)
        self.code = code
        """A case of `error` in wit/types.wit, such as "quota-exceeded"."""
        self.details: Any = getattr(error, "value", None)
        """That case's data."""


@dataclass(frozen=True)
class Entry(Generic[T]):
    """A record, as it was read."""

    key: str
    value: T
    metadata: dict[str, Any] | None
    stamp: Stamp


@dataclass(frozen=True)
class Outcome:
    """What came of a put."""

    conflict: Literal["already-exists", "mismatch", "missing"] | None
    """How its guard failed, if it did."""
    stamp: Stamp | None
    """The version that is there now."""


class Namespace(Generic[T]):
    """Records whose values are JSON, in a namespace that cubbyhole.toml declares."""

    def __init__(self, name: str = "default") -> None:
        self.name = _text("namespace", name)

    def get(self, key: str) -> T | None:
        entry = self.entry(key)
        return None if entry is None else entry.value

    def entry(self, key: str) -> Entry[T] | None:
        """The value with its metadata and stamp."""
        entry = _ask(storage.get, self.name, _text("key", key))
        return None if entry is None else _entry(entry)

    def put(
        self,
        key: str,
        value: T,
        *,
        ttl_seconds: int | Literal["keep"] | None = None,
        metadata: Mapping[str, object] | None = None,
        guard: Literal["absent"] | Stamp | None = None,
    ) -> Outcome:
        """Writes a value. With a guard, only if there is no record, or only over that version."""
        options = storage.PutOptions(_optional_json(metadata), _expiry(ttl_seconds), _guard(guard))
        outcome = _ask(storage.put, self.name, _text("key", key), _json(value).encode(), options)
        match outcome.value:
            case types.Conflict_AlreadyExists(stamp):
                return Outcome("already-exists", stamp)
            case types.Conflict_Mismatch(stamp):
                return Outcome("mismatch", stamp)
            case types.Conflict_Missing():
                return Outcome("missing", None)
            case stamp:
                return Outcome(None, stamp)

    def update(self, key: str, change: Callable[[T | None], T]) -> T:
        """Stores what `change` makes of the value, and starts over if another call wrote first.

        The record keeps its TTL and metadata. Returns what was stored.
        """
        for attempt in range(_UPDATE_ATTEMPTS):
            old = self.entry(key)
            value = change(old.value if old else None)
            outcome = self.put(
                key,
                value,
                ttl_seconds="keep",
                metadata=old.metadata if old else None,
                guard=old.stamp if old else "absent",
            )
            if not outcome.conflict:
                return value
            time.sleep(random.uniform(0, min(0.002 * 2**attempt, _LONGEST_PAUSE_SECONDS)))
        raise Failure(f"other calls changed the record first, {_UPDATE_ATTEMPTS} times in a row")

    def increment(self, key: str, delta: int = 1, *, ttl_seconds: int | None = None) -> int:
        """Adds to an integer, from 0. The TTL applies if this creates the record."""
        if type(delta) is not int or not -(2**63) <= delta < 2**63:
            raise _invalid(f"delta {delta!r} is not a 64-bit integer")
        expiry = _expiry(ttl_seconds)
        return _ask(storage.increment, self.name, _text("key", key), delta, expiry).value

    def delete(self, key: str) -> bool:
        """Returns whether a record was there."""
        return _ask(storage.delete, self.name, _text("key", key), None).value is True

    def delete_prefix(self, prefix: str) -> int:
        """Returns how many records went."""
        return _ask(storage.delete_prefix, self.name, _text("prefix", prefix))

    def list(
        self,
        *,
        prefix: str = "",
        start: str | None = None,
        end: str | None = None,
        metadata: Mapping[str, object] | None = None,
        reverse: bool = False,
    ) -> Iterator[Entry[T]]:
        """Every match in the order of the keys, read a page at a time. `end` is left out."""
        options = storage.ListOptions(
            prefix=_text("prefix", prefix),
            start=None if start is None else _text("start", start),
            end=None if end is None else _text("end", end),
            metadata=_optional_json(metadata),
            reverse=bool(reverse),
            include_values=True,
            include_metadata=True,
            limit=_PAGE_SIZE,
            cursor=None,
        )
        while True:
            page = _ask(storage.list, self.name, options)
            yield from map(_entry, page.items)
            if page.cursor is None:
                return
            options.cursor = page.cursor


class _Settings:
    def get(self, name: str) -> Any:
        """A setting's value, or else its default."""
        return json.loads(_ask(_settings.get, _text("name", name)) or "null")


class _Secrets:
    def get(self, name: str) -> str | None:
        """A secret as text, if it is set."""
        secret = _ask(_secrets.get, _text("name", name))
        return None if secret is None else secret.decode()


def _log_at(level: _log.Level) -> Callable[[object], None]:
    return lambda message: _log.log(level, _sendable(message))


class _Log:
    """Lines for the operator's log."""

    def __init__(self) -> None:
        self.trace = _log_at(_log.Level.TRACE)
        self.debug = _log_at(_log.Level.DEBUG)
        self.info = _log_at(_log.Level.INFO)
        self.warn = _log_at(_log.Level.WARN)
        self.error = _log_at(_log.Level.ERROR)


settings = _Settings()
secrets = _Secrets()
log = _Log()


def extension(*functions: Callable[..., object]) -> type[exports.Handler]:
    """Makes the class that app.py exports as `Handler`.

    A function with a parameter gets the call's JSON input, or `{}` if there is none.
    It answers with what it returns.
    """
    by_name = {function.__name__: function for function in functions}
    with_input = {name for name in by_name if inspect.signature(by_name[name]).parameters}

    def call(name: str, input: bytes) -> object:
        if name not in by_name:
            names = "`, `".join(by_name)
            raise Failure(f'unknown function "{name}"; this extension has `{names}`')
        if name not in with_input:
            return by_name[name]()
        try:
            argument = json.loads(input.decode().strip() or "{}")
        except ValueError as error:
            raise Failure(f"the input of `{name}` is not valid: {error}") from None
        return by_name[name](argument)

    class Handler(exports.Handler):
        def handle(self, function: str, input: bytes) -> bytes:
            try:
                return _json(call(function, input)).encode()
            except Failure as error:
                raise Err(_sendable(error)) from None
            except Exception as error:
                traceback.print_exc()
                raise Err(_sendable(f"{type(error).__name__}: {error}")) from None
            finally:
                # The instance ends with the call, and Python does not get to exit.
                sys.stdout.flush()
                sys.stderr.flush()

    return Handler


def _ask(operation: Callable[..., T], *arguments: object) -> T:
    try:
        return operation(*arguments)
    except Err as error:
        raise HostError(error.value) from None


def _describe(error: types.Error) -> tuple[str, str]:
    match error:
        case types.Error_Invalid(message):
            return "invalid", message
        case types.Error_TooLarge(types.Oversize(what, size, limit)):
            return "too-large", f"the {what} is {size} bytes, and the limit is {limit}"
        case types.Error_QuotaExceeded(quota):
            level, unit = quota.level.name.lower(), quota.unit.name.lower()
            limit_text = f"{quota.limit} {unit.removesuffix('s') if quota.limit == 1 else unit}"
            message = (
                f"the write would pass the {level}'s quota of {limit_text}; {quota.used} in use"
            )
            return "quota-exceeded", message
        case types.Error_RateLimited(milliseconds):
            return "rate-limited", f"too many operations a second; try again in {milliseconds} ms"
        case types.Error_Unauthorized(types.Denial_Capability(capability)):
            return "unauthorized", f"the install was not granted the `{capability}` capability"
        case types.Error_Unauthorized(denial):
            state = "archived" if isinstance(denial, types.Denial_Archived) else "removed"
            return "unauthorized", f"the install was {state}"
        case types.Error_Unavailable():
            return "unavailable", "the database is unavailable; nothing was written"
        case types.Error_OutcomeUnknown():
            return "outcome-unknown", "the write was sent and no answer came"
        case _:
            return "internal", f"a fault of the host, logged as {error.value}"


def _invalid(message: str) -> HostError:
    return HostError(types.Error_Invalid(message))


# The bindings trap on an argument that does not fit its WIT type, so these check first.


def _text(what: str, value: object) -> str:
    if isinstance(value, str) and value == _sendable(value):
        return value
    raise _invalid(f"the {what} must be a string of Unicode text")


def _sendable(message: object) -> str:
    return str(message).encode(errors="replace").decode()


def _expiry(ttl: object) -> storage.Expiry:
    if ttl is None:
        return storage.Expiry_Never()
    if ttl == "keep":
        return storage.Expiry_Keep()
    if type(ttl) is int and 0 <= ttl < 2**32:
        return storage.Expiry_Seconds(ttl)
    raise _invalid(f"a TTL is 1 to 2,147,483,647 whole seconds, not {ttl!r}")


def _guard(guard: Literal["absent"] | Stamp | None) -> types.Guard | None:
    if guard is None:
        return None
    return types.Guard_Absent() if guard == "absent" else types.Guard_Etag(guard.etag)


def _json(value: object) -> str:
    text = json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False)
    # Half a surrogate pair has no UTF-8, and this writes it as the escape that JSON has for it.
    return text.encode(errors="backslashreplace").decode()


def _optional_json(members: Mapping[str, object] | None) -> str | None:
    return None if members is None else _json(dict(members))


def _entry(record: storage.Entry | storage.Item) -> Entry[Any]:
    value = json.loads((record.value or b"").decode())
    return Entry(record.key, value, json.loads(record.metadata or "null"), record.stamp)
