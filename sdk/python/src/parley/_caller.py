"""What the sidecar tells an agent about a request."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol


class _Headers(Protocol):
    def items(self) -> Iterable[tuple[str, str]]: ...


@dataclass(frozen=True, kw_only=True)
class Caller:
    """Who made a request. Each field is the Parley-* header of its name, and `id` is Parley-Caller."""

    id: str | None
    peer: str | None
    issuer: str | None
    subject: str | None
    grants: tuple[str, ...]
    tier: str
    key: str | None
    tenant: str | None
    client: str | None
    on_behalf_of: str | None
    aip: str | None
    delegation: str | None
    token: str | None = field(repr=False)

    def may(self, capability: str) -> bool:
        """Whether a grant covers the capability. One that ends in * covers a prefix."""
        stem = capability.removesuffix("*")
        return any(held == capability or (held.endswith("*") and stem.startswith(held[:-1])) for held in self.grants)


def caller(headers: _Headers | None) -> Caller:
    """Read the caller from a request's headers. Without any, it is anonymous and has no grants.

    Whoever reaches the agent directly can forge them, so it must listen where only its sidecar can.
    """
    get = {name.lower(): value for name, value in (headers.items() if headers else ())}.get
    return Caller(
        id=get("parley-caller"),
        peer=get("parley-peer"),
        issuer=get("parley-issuer"),
        subject=get("parley-subject"),
        grants=tuple(get("parley-grants", "").split()),
        tier=get("parley-tier", "anonymous"),
        key=get("parley-key"),
        tenant=get("parley-tenant"),
        client=get("parley-client"),
        on_behalf_of=get("parley-on-behalf-of"),
        aip=get("parley-aip"),
        delegation=get("parley-delegation"),
        token=get("parley-token"),
    )
