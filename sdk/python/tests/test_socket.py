import asyncio
import os
import socketserver
import subprocess
import threading
from pathlib import Path
from unittest import mock

import httpx
from support import BOB, Case

import parley
import parley.mcp


def name(client: parley.Client) -> str:
    with client:
        return str(client.get("http://parley/v1/id").json()["name"])


class Socket(Case):
    def start(self, home: Path) -> subprocess.Popen[bytes]:
        command = [os.environ["PARLEY_BINARY"], "--home", str(home), "run", "--name=carol", "--listen=127.0.0.1:0"]
        daemon = self.enterContext(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
        self.addCleanup(daemon.kill)
        return daemon

    def answer(self, reply: bytes) -> tuple[Path, list[bytes]]:
        """Stand in for a daemon. Returns its socket, and the heads of the requests that it gets."""
        path, heads = self.directory() / "mock.sock", []

        class Handler(socketserver.StreamRequestHandler):
            def handle(self) -> None:
                heads.append(b"".join(iter(self.rfile.readline, b"\r\n")).lower())
                try:
                    self.wfile.write(reply)
                except ConnectionError:
                    pass  # the client has read enough

        server = self.enterContext(socketserver.UnixStreamServer(str(path), Handler))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        self.addCleanup(server.shutdown)
        return path, heads

    def test_it_is_found_in_the_order_of_the_cli(self) -> None:
        alice, user = Path(os.environ["PARLEY_HOME"]), self.directory()
        (user / ".parley").symlink_to(Path(BOB).parent)
        with mock.patch.dict(os.environ, HOME=str(user), PARLEY_HOME=""):
            self.assertEqual(name(parley.Client()), "bob")
            os.environ["PARLEY_HOME"] = str(alice)
            self.assertEqual(name(parley.Client()), "alice")
            os.environ["PARLEY_SOCKET"] = BOB
            self.assertEqual(name(parley.Client()), "bob")
            self.assertEqual(name(parley.Client(alice / "parley.sock")), "alice")

    async def test_clients_wait_for_a_start_and_a_restart(self) -> None:
        home = self.directory()
        (home / "parley.yaml").write_text("socket: {path: moved.sock}")
        path, grant = home / "parley.sock", {"scope": ["call"]}
        sync = self.enterContext(parley.Client(path, wait=60))
        async with parley.AsyncClient(path, wait=60) as client, parley.mcp.http_client(path, wait=60) as for_mcp:
            for _ in range(2):
                calls = asyncio.gather(
                    asyncio.to_thread(sync.issue, scope=["call"]),
                    client.issue(scope=["call"]),
                    for_mcp.post("http://parley/v1/tokens", json=grant),
                )
                await asyncio.sleep(0.05)
                self.assertFalse(calls.done())
                daemon = self.start(home)
                self.assertEqual((await calls)[2].status_code, 200)
                daemon.kill()
                daemon.wait()

    async def test_the_wait_ends_and_names_the_path(self) -> None:
        path = self.directory() / "none.sock"
        with self.fails("daemon_not_running", str(path)):
            parley.Client(path, wait=0.05).ready()
        with self.fails("daemon_not_running", str(path)):
            await parley.AsyncClient(path, wait=0).ready()
        with self.fails("daemon_not_running", str(path)):
            await parley.mcp.http_client(path, wait=0).get("http://bob/")
        with self.assertRaises(httpx.ConnectError):
            parley.Client(path, wait=0).ready()

    async def test_a_closed_socket_is_not_waited_for(self) -> None:
        path, _ = self.answer(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
        sync, client = parley.Client(path), parley.AsyncClient(path)
        await client.ready()
        path.chmod(0)
        if os.geteuid() == 0:  # whom no mode stops
            os.seteuid(65534)
            self.addCleanup(os.seteuid, 0)
        with self.fails("forbidden", str(path)):
            sync.ready()
        with self.fails("forbidden", str(path)):
            await client.ready()

    async def test_a_request_that_got_no_answer_is_not_sent_again(self) -> None:
        path, heads = self.answer(b"")
        with self.fails("connection_lost"):
            parley.Client(path).get("http://bob/")
        with self.fails("connection_lost"):
            await parley.AsyncClient(path).get("http://bob/")
        with self.fails("connection_lost"):
            await parley.mcp.http_client(path).get("http://bob/")
        self.assertEqual(len(heads), 3)

    def test_https_never_leads_to_a_peer_or_the_api(self) -> None:
        path, heads = self.answer(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
        parley.Client(path).get("https://parley/v1/id")
        self.assertIn(b"\r\nhost: parley:443\r\n", heads[0])
        self.assertIn(b"\r\nparley-scheme: https\r\n", heads[0])

    async def test_any_body_of_a_refusal_leaves_its_code(self) -> None:
        head = b"HTTP/1.1 403 Forbidden\r\nParley-Error: odd\r\nContent-Encoding: gzip\r\n\r\n"
        for body in (b"", b"\xff", b"[]", b'{"remedy":1,"error":"x"}', b"[" * 1_000_000):
            path, _ = self.answer(head + body)
            for response in (parley.Client(path).get("http://bob/"), await parley.AsyncClient(path).get("http://bob/")):
                self.assertLessEqual(len(response.content), 64 << 10)
                with self.assertRaises(parley.Error) as caught:
                    response.raise_for_status()
                self.assertEqual((caught.exception.code, caught.exception.remedy), ("odd", ""))
