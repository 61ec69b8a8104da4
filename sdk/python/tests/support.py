"""sdk/python_test.go runs these tests as alice's agent, with her daemon and bob's."""

import os
import tempfile
import unittest
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import parley

BOB = os.environ["BOB_SOCKET"]


class Case(unittest.IsolatedAsyncioTestCase):
    @contextmanager
    def fails(self, code: str, detail: str = "") -> Iterator[None]:
        with self.assertRaises(parley.Error) as caught:
            yield
        error = caught.exception
        self.assertEqual(error.code, code, error)
        self.assertRegex(error.remedy, r"^[A-Z].*\.$")
        self.assertIn(detail, error.detail)
        self.assertRegex(str(error), f"^{code}: ")

    def directory(self) -> Path:
        return Path(self.enterContext(tempfile.TemporaryDirectory()))
