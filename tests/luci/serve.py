# SPDX-License-Identifier: GPL-2.0
"""Serves the web page on loopback. Run by itself, it shows the recorded day in day.json."""

import json
from collections.abc import Callable
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

HERE = Path(__file__).resolve().parent
STATIC = HERE.parent.parent / "packaging/openwrt/luci-app-confucius/htdocs/luci-static"

# Takes the arguments of the `confucius` command, and gives its exit status and output.
Command = Callable[[list[str]], tuple[int, str]]


def server(confucius: Command, port: int) -> ThreadingHTTPServer:
    class Handler(SimpleHTTPRequestHandler):
        def translate_path(self, path: str) -> str:
            self.directory = str(STATIC if path.startswith("/resources/") else HERE)
            return super().translate_path(path)

        def do_POST(self) -> None:
            status, text = confucius(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps({"status": status, "text": text}).encode())

        def log_message(self, *_: object) -> None:
            pass

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)


def recorded(words: list[str]) -> tuple[int, str]:
    facts = json.loads((HERE / "day.json").read_text()).get(words[0])
    return (0, json.dumps(facts)) if facts else (1, "This is a recording, so nothing is changed.")


if __name__ == "__main__":
    with server(recorded, 0) as page:
        print(f"The page is at http://127.0.0.1:{page.server_port}/ until you press Ctrl-C.", flush=True)
        try:
            page.serve_forever()
        except KeyboardInterrupt:
            pass
