# SPDX-License-Identifier: GPL-2.0
"""A page meets a call in downloads that SQM's own script shapes. tests/vm/scripts/stand_in_sqm runs this."""

import sys

from judge import play
from network import Line

# A frame that queues for longer counts as a stall.
MOST_WAIT_MS = 170

figures = play("page", Line(float(sys.argv[1]), ingress=True, nat=True, options="", sqm=True), "cake")
print(figures)
sys.exit(0 if figures["call p99 (ms)"] < MOST_WAIT_MS and figures["call lost (%)"] < 1 else 1)
