# SPDX-License-Identifier: GPL-2.0
"""The router in the test VM, as the host sees it. The file `guest` is the other side."""

import base64
import os
import shlex
import subprocess
import threading


class Router:
    def __init__(self, *options):
        programs = os.environ["PROGRAMS"]
        command = [
            "scripts/vm",
            "--kernel",
            "amd64-6.1",
            "--rw",
            programs,
            *options,
            "--",
            "tests/luci/guest",
            programs,
        ]
        self.vm = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.turn = threading.Lock()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.turn:
            self.vm.terminate()
            self.vm.wait()

    def ask(self, script):
        with self.turn:
            self.vm.stdin.write(base64.b64encode(script.encode()) + b"\n")
            self.vm.stdin.flush()
            status, _, text = self.vm.stdout.readline().partition(b" ")
        return int(status), base64.b64decode(text).decode(errors="replace")

    def run(self, script):
        status, text = self.ask(script)
        assert status == 0, f"{script}: {text}"
        return text

    def start(self, script):
        self.run(f"({script}) >/dev/null 2>&1 &")

    def confucius(self, words):
        return self.ask(shlex.join(["confucius", *words]))
