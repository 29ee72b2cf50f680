# SPDX-License-Identifier: GPL-2.0
"""Runs each home that is named under confucius and under cake, and compares them. `run` explains the names."""

import asyncio
import multiprocessing
import random
import sys

import cases
import network

# In seconds. Virtual time leaps whenever the guest waits for one of the host's files.
PATIENCE = 3600


def play(home, line, qdisc):
    random.seed(1)
    with network.built(line, qdisc):
        return asyncio.run(asyncio.wait_for(getattr(cases, home)(line), PATIENCE))


def measure(name, qdisc):
    home, mbit, *words = name.split(",")
    options = " ".join(word for word in words if word not in ("ingress", "behind-nat"))
    line = network.Line(float(mbit), "ingress" in words, "behind-nat" in words, options)
    # A process of its own takes every socket and thread of the run with it.
    with multiprocessing.Pool(1) as pool:
        return pool.apply(play, (home, line, qdisc))


def allowed(figure, cake):
    return 1.25 * cake + 20 if figure.endswith("(ms)") else cake


def judge(name):
    ours, cake = measure(name, "confucius"), measure(name, "cake")
    passed = all(value <= allowed(figure, cake[figure]) for figure, value in ours.items())
    figures = ", ".join(f"{figure} {value:.1f} against {cake[figure]:.1f}" for figure, value in ours.items())
    print("PASS" if passed else "FAIL", f"{name}: {figures}", flush=True)
    return passed


if __name__ == "__main__":
    results = [judge(name) for name in sys.argv[1:]]
    print(f"{results.count(True)} passed, {results.count(False)} failed, 0 skipped")
    sys.exit(0 if all(results) else 1)
