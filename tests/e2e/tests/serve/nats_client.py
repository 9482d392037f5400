"""Does the bridge's four operations with nats-py, at the URL given as the argument."""

import asyncio
import json
import sys

import nats


async def main(url: str) -> None:
    bus = await nats.connect(url)

    async def expect(operation: str, request: object, **reply: object) -> None:
        subject = f"db.kv.python.{operation}"
        answer = await bus.request(subject, json.dumps(request).encode(), timeout=60)
        if json.loads(answer.data) != reply:
            sys.exit(f"{operation} {request} gave {answer.data!r}, and not {reply}")

    value = {"points": 12345678901234567890123, "name": "Zoë 🎲"}
    await expect("set", {"key": "score:zoë", "value": value, "ttl": 3600}, success=True)
    await expect("get", {"key": "score:zoë"}, success=True, exists=True, value=value)

    await bus.publish("db.kv.python.set", b'{"key": "score:bo", "value": null}')
    await expect("get", {"key": "score:bo"}, success=True, exists=True, value=None)

    keys = ["score:bo", "score:zoë"]
    await expect("list", {"prefix": "score:"}, success=True, keys=keys, count=2, truncated=False)

    await expect("delete", {"key": "score:zoë"}, success=True, deleted=True)
    await expect("get", {"key": "score:zoë"}, success=True, exists=False)

    message = "Missing required field: key"
    await expect("get", {}, success=False, error_code="MISSING_FIELD", message=message)
    await bus.close()


asyncio.run(main(sys.argv[1]))
