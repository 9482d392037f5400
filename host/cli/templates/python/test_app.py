import unittest

from sdk.testing import CallError, Install


class AppTest(unittest.TestCase):
    def test_each_install_counts_by_itself(self) -> None:
        install = Install()
        self.assertEqual(install.call("increment"), {"count": 1})
        self.assertEqual(install.call("increment"), {"count": 2})
        self.assertEqual(Install().call("increment"), {"count": 1})

    def test_a_note_is_kept_if_it_matches_the_schema(self) -> None:
        install = Install()
        note = {"title": "todo", "text": "Buy milk"}
        install.call("save", note)
        with self.assertRaisesRegex(CallError, "schema"):
            install.call("save", {"title": "todo", "text": ""})
        self.assertEqual(install.call("load", "todo"), note)
