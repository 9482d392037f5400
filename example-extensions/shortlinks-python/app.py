"""Short links that count their visits. ../shortlinks-js is the same extension in JavaScript."""

from typing import NotRequired, TypedDict

from sdk.cubbyhole import Failure, Namespace, extension, log, secrets, settings


class Link(TypedDict):
    url: str


class Target(Link):
    code: str


class NewLink(Target):
    owner: str
    ttlSeconds: NotRequired[int]


links = Namespace[Link]("links")
visits = Namespace[int]("visits")


def unknown(code: str) -> Failure:
    return Failure(f'there is no link "{code}"')


def shorten(new: NewLink) -> dict[str, str]:
    """Claims a code. Of callers who race for one, the guard lets only the first through."""
    code, owner = new["code"], new["owner"]
    outcome = links.put(
        code,
        {"url": new["url"]},
        guard="absent",
        metadata={"owner": owner.lower()},
        ttl_seconds=new.get("ttlSeconds"),
    )
    if outcome.conflict:
        raise Failure(f'the code "{code}" is taken')
    # An expired link may have left its count behind.
    visits.delete(code)
    log.info(f"{owner} made {code}")
    return {"link": settings.get("base_url") + code}


def follow(request: dict[str, str]) -> dict[str, object]:
    code = request["code"]
    link = links.get(code)
    if link is None:
        raise unknown(code)
    return {"url": link["url"], "visits": visits.increment(code)}


def retarget(target: Target) -> Link:
    """Points a link elsewhere. Its owner and its expiry stay."""

    def change(link: Link | None) -> Link:
        if link is None:
            raise unknown(target["code"])
        return {**link, "url": target["url"]}

    return links.update(target["code"], change)


def owned(request: dict[str, str]) -> list[dict[str, object]]:
    return [
        {"code": link.key, "url": link.value["url"], "expires": link.stamp.expires_at is not None}
        for link in links.list(metadata={"owner": request["owner"].lower()})
    ]


def purge(request: dict[str, str]) -> dict[str, int]:
    """Removes every link whose code has a prefix, for a caller who knows the secret `admin_key`."""
    expected = secrets.get("admin_key")
    if not expected or request["key"] != expected:
        raise Failure("that is not the admin key")
    removed = links.delete_prefix(request["prefix"])
    visits.delete_prefix(request["prefix"])
    return {"removed": removed}


Handler = extension(shorten, follow, retarget, owned, purge)
