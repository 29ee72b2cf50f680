# SPDX-License-Identifier: GPL-2.0
"""What people do in a home. The home opens every flow, so that all of it works behind NAT."""

import asyncio
import random
import socket
import struct
import time

from network import ONE_WAY

STAMP = struct.Struct("d")
LENGTH = struct.Struct("q")
# What has not arrived so long after the end counts as lost.
DRAIN = 1.2


def percentiles(name, seconds):
    ordered = sorted(seconds)
    return {f"{name} p{p} (ms)": 1000 * ordered[len(ordered) * p // 100] for p in (50, 99)}


async def ticks(per_second, seconds):
    start = time.monotonic()
    for tick in range(int(per_second * seconds)):
        await asyncio.sleep(start + tick / per_second - time.monotonic())
        yield


async def udp_flow(near, far, ingress):
    """Makes a flow of two sockets, and gives the one that sends and the one that receives."""
    near.connect(far.getsockname())
    loop = asyncio.get_running_loop()
    hello = loop.create_task(loop.sock_recvfrom(far, 1))
    while not hello.done():
        near.send(b"")
        await asyncio.wait([hello], timeout=0.5)
    far.connect(hello.result()[1])
    return (far, near) if ingress else (near, far)


def video(mbit):
    """The packets of one frame of thirty a second, which vary by a quarter."""
    size = int(mbit * 1e6 / 8 / 30 * random.uniform(0.75, 1.25))
    count = size // 1200 + 1
    return [size // count] * count


async def stream(name, flow, per_second, seconds, sizes):
    """Sends packets of `sizes()` at each tick, and tells how long they queued and how many were lost."""
    source, sink = flow
    waits, sent = [], 0

    def collect():
        packet = sink.recv(STAMP.size)
        if packet:
            waits.append(time.monotonic() - STAMP.unpack(packet)[0] - ONE_WAY)

    asyncio.get_running_loop().add_reader(sink, collect)
    async for _ in ticks(per_second, seconds):
        for size in sizes():
            source.send(STAMP.pack(time.monotonic()).ljust(size))
            sent += 1
    await asyncio.sleep(DRAIN)
    asyncio.get_running_loop().remove_reader(sink)
    return percentiles(name, waits) | {f"{name} lost (%)": 100 - 100 * len(waits) / sent}


class Server:
    """Sends as many bytes as a client asks for, or swallows the client's if that number is negative."""

    def __init__(self, listener):
        listener.listen(4096)
        self.address = listener.getsockname()
        self.loop = asyncio.get_running_loop()
        self.tasks = {self.loop.create_task(self.accept(listener))}
        self.moved = 0

    def spawn(self, work):
        task = self.loop.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)

    async def accept(self, listener):
        while True:
            self.spawn(self.answer((await self.loop.sock_accept(listener))[0]))

    async def answer(self, link):
        with link:
            (size,) = LENGTH.unpack(await self.loop.sock_recv(link, LENGTH.size))
            await self.move(link, size)

    async def move(self, link, size):
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        if size > 0:
            return await self.loop.sock_sendall(link, bytes(size))
        # Waking for each packet would make the emulator crawl.
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1 << 15)
        while data := await self.loop.sock_recv(link, 1 << 16):
            self.moved += len(data)

    async def request(self, link, size):
        """Fetches `size` bytes, or sends them if it is negative. Gives the times to connect and to finish."""
        start = time.monotonic()
        with link:
            await self.loop.sock_connect(link, self.address)
            connected = time.monotonic()
            await self.loop.sock_sendall(link, LENGTH.pack(size))
            await self.move(link, -size)
        return connected - start, time.monotonic() - start
