"""The API's objects for AIP tokens. Each has the members of the OpenAPI schema of its name."""

import hashlib
from typing import Literal, NotRequired, TypedDict


class Grant(TypedDict, total=False):
    """The limits of a new token or hop. What a hop leaves out is inherited."""

    to: str
    scope: list[str]
    domains: list[str]
    budget_usd: str
    ttl_s: int
    max_depth: int
    context: str
    principal: str
    policy: str
    compact: bool
    ephemeral: bool
    require_provenance: bool


class Completion(TypedDict, total=False):
    """What the holder of a token reports of its work, beside the result."""

    status: Literal["completed", "failed", "partial"]
    verification_status: str
    tokens_used: int
    duration_ms: int
    cost_usd: str
    ldp_provenance_id: str


class Hop(TypedDict):
    """One grant, with the limits in force after it. The first is the issuer's."""

    id: str
    delegator: str
    delegate: NotRequired[str]
    signed: bool
    context: NotRequired[str]
    scope: list[str]
    domains: NotRequired[list[str]]
    budget_usd: NotRequired[str]
    expires_at: str
    ephemeral: NotRequired[bool]
    require_provenance: NotRequired[bool]
    policy: NotRequired[list[str]]


class Token(TypedDict):
    """A token that the daemon would honour. Its text was written by others: escape it before showing it."""

    format: Literal["chained", "compact"]
    issuer: str
    holder: str
    principal: NotRequired[str]
    max_depth: int
    profile: Literal["simple", "standard", "advanced"]
    proved: bool
    hash: NotRequired[str]
    hops: list[Hop]
    at: str
    warnings: list[str]
    names: dict[str, str]


def completion(token: str, result: bytes | str, report: Completion) -> dict[str, object]:
    digest = hashlib.sha256(result.encode() if isinstance(result, str) else result).hexdigest()
    return {"token": token, "completion": {**report, "result_hash": f"sha256:{digest}"}}
