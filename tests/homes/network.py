# SPDX-License-Identifier: GPL-2.0
"""A home behind a router, made of namespaces inside the test VM.

    home ------- lan [router] wan ------- far
    10.1.0.x                              10.2.0.x, 40 ms away and back

On egress the qdisc is on wan. On ingress it is on an IFB, behind a provider's FIFO of 300 ms.
"""

import ctypes
import os
import socket
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass

ONE_WAY = 0.020
# The part of the provider's rate that owners shape to.
SHAPED = 0.9


@dataclass(frozen=True)
class Line:
    mbit: float
    ingress: bool
    nat: bool
    options: str
    # SQM's own script shapes, with whichever module serves as cake.
    sqm: bool = False


@dataclass(frozen=True)
class Host:
    side: str
    number: int

    @property
    def address(self):
        return f"10.{1 if self.side == 'home' else 2}.0.{self.number}"

    def socket(self, kind, port=0):
        with inside(self.side):
            made = socket.socket(type=kind)
        made.setblocking(False)
        made.bind((self.address, port))
        return made


@contextmanager
def inside(namespace):
    """Sockets, threads and programs that are made meanwhile belong to that namespace."""

    def join(descriptor):
        if ctypes.CDLL(None, use_errno=True).setns(descriptor, 0) != 0:
            raise OSError(ctypes.get_errno(), "setns")
        os.close(descriptor)

    former = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    join(os.open(f"/run/netns/{namespace}", os.O_RDONLY))
    try:
        yield
    finally:
        join(former)


def run(namespace, tool, *commands):
    with inside(namespace):
        flag = "-f" if tool == "nft" else "-batch"
        script = "\n".join(commands) + "\n"
        subprocess.run([tool, flag, "-"], input=script, text=True, check=True)


@contextmanager
def built(line, qdisc):
    namespaces = ["home", "router", "far"]
    for name in namespaces:
        subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        wire()
        shape(line, f"{qdisc} bandwidth {line.mbit}mbit {line.options}")
        if line.nat:
            hook = "type nat hook postrouting priority srcnat"
            run("router", "nft", f"table ip nat {{ chain out {{ {hook}; oif wan masquerade; }}; }}")
        yield
    finally:
        for name in namespaces:
            subprocess.run(["ip", "netns", "del", name], check=True)


def wire():
    for side, device, net in [("home", "lan", 1), ("far", "wan", 2)]:
        run(
            "router",
            "ip",
            f"link add {device} up type veth peer name eth netns {side}",
            f"address add 10.{net}.0.254/24 dev {device}",
        )
        run(
            side,
            "ip",
            "link set eth gso_max_segs 1 up",
            *(f"address add 10.{net}.0.{host}/24 dev eth" for host in range(1, 10)),
            f"route add default via 10.{net}.0.254",
        )
    with inside("router"), open("/proc/sys/net/ipv4/ip_forward", "w") as switch:
        switch.write("1")


def shape(line, qdisc):
    delay = f"netem delay {ONE_WAY}s"
    run("home", "tc", f"qdisc add dev eth root {delay} limit 100000")
    run("far", "tc", f"qdisc add dev eth root handle 1: {delay} limit 100000")
    if not line.ingress:
        return run("router", "tc", f"qdisc add dev wan root {qdisc}")
    fifo = f"tbf rate {line.mbit / SHAPED}mbit burst 3100 latency 300ms"
    run("far", "tc", f"qdisc add dev eth parent 1: {fifo}")
    if line.sqm:
        return start_sqm(line)
    run("router", "ip", "link add ifb up type ifb")
    run(
        "router",
        "tc",
        f"qdisc add dev ifb root {qdisc} ingress",
        "qdisc add dev wan ingress",
        "filter add dev wan ingress matchall action mirred egress redirect dev ifb",
    )


def start_sqm(line):
    """The caller has set SQM's directories in the environment."""
    rate = str(int(line.mbit * 1000))
    settings = {"IFACE": "wan", "UPLINK": rate, "DOWNLINK": rate, "SCRIPT": "piece_of_cake.qos", "LINKLAYER": "none"}
    command = ["ip", "netns", "exec", "router", "sh", os.environ["SQM_LIB_DIR"] + "/start-sqm"]
    subprocess.run(command, env=os.environ | settings, check=True)
