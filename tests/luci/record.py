# SPDX-License-Identifier: GPL-2.0
"""Records day.json: a day of made-up traffic through the loaded module, in virtual time."""

import json

from serve import HERE

from router import Router

# The link sags in the evening, and falls in the middle of the call.
DAY = """
confucius set rates=auto
for rate in 6 6 6 6 6 6 6 6 6 5 6 6 5 5 6 5 5 4 3 3 4 4 5; do
    provider ${rate}000; downloads 3
    sleep 3580
done
for rate in 5 6 5 6 4 5; do provider ${rate}000; downloads 6; sleep 380; done
call 2 700 & receive 2 700 &
sleep 100
for rate in 6 6 5 3 4 6; do provider ${rate}000; downloads 8; sleep 35; done
downloads 2 & sleep 5
"""


def record():
    with Router("--virtual-time") as router:
        # The guest's time races while it waits for the host, so it gets one script.
        text = router.run(f"{{ {DAY} }} >/dev/null 2>&1; confucius status --json; confucius history")
    day = dict(zip(["status", "history"], map(json.loads, text.splitlines()), strict=True))
    (HERE / "day.json").write_text(json.dumps(day, separators=(",", ":")) + "\n")
