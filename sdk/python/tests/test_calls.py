import asyncio
import os
import pickle
from contextlib import AsyncExitStack
from unittest import mock

import httpx
from support import BOB, Case

import parley


class Calls(Case):
    def setUp(self) -> None:
        self.alice = self.enterContext(parley.Client(timeout=60))

    def test_a_peer_is_called_by_name(self) -> None:
        echo = self.alice.put("http://bob/echo?q=a%2Fb", content=iter([b"ho", b"ot"])).raise_for_status().json()
        self.assertEqual((echo["Method"], echo["Target"], echo["Body"]), ("PUT", "/echo?q=a%2Fb", "hoot"))
        self.assertEqual(echo["Header"]["Parley-Peer"], ["alice"])

    def test_a_redirect_stays_with_the_peer(self) -> None:
        response = self.alice.post("http://bob/redirect", content="hoot", follow_redirects=True)
        self.assertEqual((response.url, response.json()["Body"]), ("http://bob/echo", "hoot"))

    def test_the_scheme_of_a_service_is_kept(self) -> None:
        url = os.environ["SERVICE_URL"]
        self.assertIn("Signature", self.alice.get(url).raise_for_status().json()["Header"])
        # The same server speaks no TLS, so the daemon fails if it tries that.
        response = self.alice.get(url.replace("http:", "https:"))
        self.assertEqual((response.status_code, response.url.scheme), (502, "https"))

    def test_a_proxy_in_the_environment_is_not_used(self) -> None:
        with mock.patch.dict(os.environ, http_proxy=os.environ["SERVICE_URL"], no_proxy=""), parley.Client() as alice:
            self.assertEqual(alice.get("http://bob/who").json()["peer"], "alice")

    def test_a_reply_streams(self) -> None:
        with self.alice.stream("GET", "http://bob/stream?sync") as response:
            lines = response.iter_lines()
            self.assertEqual(next(lines), "one")
            self.alice.get("http://bob/release?sync")
            self.assertEqual(list(lines), ["two"])

    async def test_open_streams_hold_up_no_call(self) -> None:
        async with parley.AsyncClient(timeout=60) as alice, AsyncExitStack() as streams:
            for n in range(101):  # httpx's own limit is 100
                response = await streams.enter_async_context(alice.stream("GET", f"http://bob/stream?{n}"))
            lines = response.aiter_lines()
            self.assertEqual(await anext(lines), "one")
            await alice.get("http://bob/release?100")
            self.assertEqual([line async for line in lines], ["two"])

    def test_a_refusal_has_its_code_and_remedy_in_every_shape(self) -> None:
        token = {"Parley-Token": self.alice.issue(scope=["tool:none"])}
        message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "search"}}
        with self.fails("no_such_peer", "nobody"):
            self.alice.get("http://nobody/").raise_for_status()
        with self.fails("POLICY_VIOLATION"), self.alice.stream("GET", "http://bob/private") as response:
            response.raise_for_status()
        with self.fails("aip_scope_insufficient"):
            self.alice.get("http://bob/echo", headers=token).raise_for_status()
        with self.fails("aip_scope_insufficient"):
            self.alice.post("http://bob/mcp", json=message, headers=token).raise_for_status()
        with self.fails("aip_scope_insufficient"):
            self.alice.get("http://bob/a2a/tasks", headers=token).raise_for_status()

    async def test_a_refusal_is_an_error_of_httpx_too(self) -> None:
        async with parley.AsyncClient() as alice, alice.stream("GET", "http://bob/private") as response:
            with self.assertRaises(httpx.HTTPStatusError) as caught:
                response.raise_for_status()
            self.assertIn(b"remedy", await response.aread())
        self.assertEqual(caught.exception.response.status_code, 403)
        self.assertIsInstance(caught.exception, parley.Error)

    def test_the_agents_own_failure_is_not_parleys(self) -> None:
        with self.assertRaises(httpx.HTTPStatusError) as caught:
            self.alice.get("http://bob/missing").raise_for_status()
        self.assertNotIsInstance(caught.exception, parley.Error)

    def test_an_error_crosses_to_another_process(self) -> None:
        with self.assertRaises(parley.Error) as caught:
            self.alice.get("http://nobody/").raise_for_status()
        self.assertEqual(str(pickle.loads(pickle.dumps(caught.exception))), str(caught.exception))


class Tokens(Case):
    def test_a_token_from_issue_to_record(self) -> None:
        with parley.Client() as alice, parley.Client(BOB) as bob:
            mine = alice.issue(scope=["call", "tool:search"], budget_usd="5", ttl_s=600)
            token = alice.delegate(mine, to="bob", context="find owls", scope=["tool:search"], budget_usd="0.50")
            checked = bob.verify(token, capability="tool:search", cost_usd="0.50")
            self.assertEqual(checked["names"][checked["issuer"]], "alice")
            self.assertEqual(checked["hops"][-1]["context"], "find owls")
            with self.fails("aip_scope_insufficient"):
                bob.verify(token, capability="call")
            with self.fails("aip_budget_exceeded"):
                bob.verify(token, cost_usd="0.51")
            with self.fails("aip_scope_insufficient", "widens"):
                bob.delegate(token, to="alice", context="more", scope=["call"])
            with self.fails("request_invalid", "empty"):
                alice.delegate(mine, to="bob", context="nothing", scope=[])

            record = bob.complete(token, "abc", status="partial", tokens_used=7)
            report = alice.post("http://parley/v1/tokens/show", json={"token": record}).json()["completion"]
            self.assertEqual((report["status"], report["tokens_used"]), ("partial", 7))
            self.assertRegex(report["result_hash"], "^sha256:ba7816bf8f01cfea")
            with self.fails("aip_token_malformed"):
                bob.verify(record)

    async def test_the_same_with_await(self) -> None:
        async with parley.AsyncClient() as alice, parley.AsyncClient(BOB) as bob:
            await asyncio.gather(alice.ready(), bob.ready())
            mine = await alice.issue(scope=["tool:search"], domains=["birds"], budget_usd="1")
            token = await alice.delegate(mine, to="bob", context="find owls")
            self.assertEqual(len((await bob.verify(token, domain="birds"))["hops"]), 2)
            for check in ({"domain": "fish"}, {"capability": "call"}):
                with self.fails("aip_scope_insufficient"):
                    await bob.verify(token, **check)
            with self.fails("aip_budget_exceeded"):
                await bob.verify(token, cost_usd="2")
            record = await bob.complete(token, b"abc", status="failed")
            report = (await alice.post("http://parley/v1/tokens/show", json={"token": record})).json()["completion"]
            self.assertEqual((report["status"], report["result_hash"][:15]), ("failed", "sha256:ba7816bf"))


class Callers(Case):
    def test_the_caller_is_what_the_sidecar_said(self) -> None:
        with parley.Client() as alice:
            me = alice.get("http://parley/v1/id").json()
            token = alice.issue(scope=["call", "tool:who*"])
            headers = alice.get("http://bob/echo", headers={"Parley-Token": token}).json()["Header"]
        caller = parley.caller({name: values[0] for name, values in headers.items()})
        self.assertEqual((caller.id, caller.peer, caller.tier), (me["aid"], "alice", "operator_attested"))
        self.assertEqual((caller.on_behalf_of, caller.aip, caller.delegation), (me["aip"], me["aip"], "proved"))
        self.assertEqual((caller.token, caller.key), (token, f"{me['jkt']} Ed25519"))
        self.assertNotIn(token, repr(caller))
        for capability in ("call", "tool:whoami", "tool:who", "tool:who*"):
            self.assertTrue(caller.may(capability), capability)
        for capability in ("", "cal", "call*", "calls", "tool:*", "*"):
            self.assertFalse(caller.may(capability), capability)

    def test_no_headers_give_no_rights(self) -> None:
        for caller in (parley.caller(None), parley.caller({"Host": "bob"})):
            self.assertEqual((caller.id, caller.tier, caller.may("call")), (None, "anonymous", False))
