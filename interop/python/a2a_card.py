"""Reads agent cards with the official SDK, and prints what it makes of each.

a2a_card.py verify URL...
a2a_card.py send URL [SOCKET]
"""

import asyncio
import json
import sys

import httpx
from a2a.client import A2ACardResolver, ClientConfig, ClientFactory
from a2a.types import Message, Part, Role, SendMessageRequest
from a2a.utils.signing import InvalidSignaturesError, create_signature_verifier
from jwt import PyJWK, PyJWKSet


def find_key(kid: str | None, jku: str | None) -> PyJWK:
    return PyJWKSet.from_dict(httpx.get(str(jku), trust_env=False).json())[str(kid)]


async def verify(http: httpx.AsyncClient, url: str) -> dict[str, object]:
    verifier = create_signature_verifier(find_key, ["EdDSA", "ES256"])
    card = await A2ACardResolver(http, url).get_agent_card(signature_verifier=verifier)
    seen: dict[str, object] = {
        "name": card.name,
        "url": card.supported_interfaces[0].url,
        "schemes": sorted(n for n, s in card.security_schemes.items() if s.WhichOneof("scheme")),
        "identity": card.capabilities.extensions[-1].params["id"],
    }
    card.capabilities.extensions[-1].params["id"] = "aip:web:other.example/agent"
    try:
        verifier(card)
    except InvalidSignaturesError:
        seen["refusesAltered"] = True
    return seen


async def send(http: httpx.AsyncClient, url: str) -> str:
    card = await A2ACardResolver(http, url).get_agent_card()
    client = ClientFactory(ClientConfig(httpx_client=http)).create(card)
    message = Message(message_id="1", role=Role.ROLE_USER, parts=[Part(text="Who am I?")])
    replies = [r async for r in client.send_message(SendMessageRequest(message=message))]
    return str(replies[0].message.parts[0].text)


async def main(command: str, args: list[str]) -> object:
    socket = args[1] if command == "send" and len(args) > 1 else None
    async with httpx.AsyncClient(transport=httpx.AsyncHTTPTransport(uds=socket), timeout=30) as http:
        if command == "send":
            return await send(http, args[0])
        return [await verify(http, url) for url in args]


if __name__ == "__main__":
    print(json.dumps(asyncio.run(main(sys.argv[1], sys.argv[2:]))))
