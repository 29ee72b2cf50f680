# SPDX-License-Identifier: GPL-2.0
"""Homes in which the guard has done harm, or no good. Each gives figures of which less is better."""

import asyncio
import hashlib
import random
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from itertools import pairwise
from socket import IPPROTO_TCP, SOCK_DGRAM, SOCK_STREAM, TCP_CONGESTION, if_nameindex, socket

from network import Host, inside, run
from traffic import Server, percentiles, stream, ticks, udp_flow, video

BUSY, OTHER, SERVER = Host("home", 1), Host("home", 2), Host("far", 1)
PEERS = [Host("far", number) for number in range(2, 8)]
PIECE = 1 << 18


def size_of(line, seconds):
    return int(line.mbit * 1e6 / 8 * seconds)


def require_load(what, moved, line, seconds):
    """A home whose transfer never ran would pass under any qdisc."""
    assert moved > size_of(line, seconds) / 4, f"the {what} moved only {moved} bytes"


def other_hosts_flow(line):
    return udp_flow(OTHER.socket(SOCK_DGRAM), SERVER.socket(SOCK_DGRAM), line.ingress)


def torrent_client(host, pieces, directory, seeds):
    import libtorrent

    unused = ["dht", "lsd", "upnp", "natpmp", "incoming_tcp", "outgoing_tcp"]
    plain = int(libtorrent.enc_policy.disabled)
    settings = {f"enable_{name}": False for name in unused} | {
        "listen_interfaces": f"{host.address}:6881",
        "outgoing_interfaces": host.address,
        "dht_bootstrap_nodes": "",
        "in_enc_policy": plain,
        "out_enc_policy": plain,
        "unchoke_slots_limit": -1,
        # By default it asks for a low priority, which would keep it out of the call's tin.
        "peer_tos": 0,
    }
    hashes = hashlib.sha1(bytes(PIECE)).digest() * pieces
    info = {"name": "zeros", "length": pieces * PIECE, "piece length": PIECE, "pieces": hashes, "private": 1}
    job = libtorrent.add_torrent_params()
    job.ti = libtorrent.torrent_info(libtorrent.bdecode(libtorrent.bencode({"info": info})))
    job.save_path = tempfile.mkdtemp(dir=directory)
    job.flags = libtorrent.torrent_flags.seed_mode if seeds else 0
    if seeds:
        with open(f"{job.save_path}/zeros", "wb") as content:
            content.truncate(pieces * PIECE)
    with inside(host.side):
        session = libtorrent.session(settings, 0)
    return session, session.add_torrent(job)


async def torrent(line):
    """One host trades with six peers over uTP. Another then starts a call at 40% of the link."""
    seconds, pieces = 10, size_of(line, 20) // PIECE + 64
    with tempfile.TemporaryDirectory(dir="/run", ignore_cleanup_errors=True) as directory:
        ours = torrent_client(BUSY, pieces, directory, seeds=not line.ingress)
        theirs = [torrent_client(peer, pieces, directory, seeds=line.ingress) for peer in PEERS]
        flow = await other_hosts_flow(line)
        await asyncio.sleep(1)
        for peer in PEERS:
            ours[1].connect_peer((peer.address, 6881))
        await asyncio.sleep(4)
        figures = await stream("call", flow, 30, seconds, lambda: video(0.4 * line.mbit))
        moved = sum(handle.status().total_payload_download for _, handle in [ours, *theirs])
    require_load("torrent", moved, line, seconds)
    return figures


async def vpn(line):
    """A laptop's tunnel carries voice and a transfer. The router sees one UDP flow."""
    seconds = 8
    ends = [("far", "UDP4-LISTEN:1194", "10.3.0.1"), ("home", f"UDP4:{SERVER.address}:1194", "10.3.0.2")]
    with ExitStack() as stack:

        def bound(end, kind):
            side, _, address = end
            with inside(side):
                made = socket(type=kind)
            made.setblocking(False)
            made.bind((address, 0))
            return made

        for side, outside, address in ends:
            with inside(side):
                relay = subprocess.Popen(["socat", f"TUN:{address}/24,tun-name=vpn,up", outside])
            stack.enter_context(relay)
            stack.callback(relay.kill)
            with inside(side):
                while "vpn" not in dict(if_nameindex()).values():
                    await asyncio.sleep(0.1)
            await asyncio.sleep(1)
            run(side, "ip", "link set vpn mtu 1420")
        far, near = ends
        flow = await udp_flow(bound(near, SOCK_DGRAM), bound(far, SOCK_DGRAM), line.ingress)
        server, size = Server(bound(far, SOCK_STREAM)), size_of(line, 20)
        server.spawn(server.request(bound(near, SOCK_STREAM), size if line.ingress else -size))
        # The first seconds are the transfer's slow start.
        for span in (4, seconds):
            figures = await stream("voice", flow, 50, span, lambda: [random.randrange(60, 180)])
    require_load("transfer", server.moved, line, seconds)
    # Any AQM hits the voice by chance, a few times in a run.
    return {name: value for name, value in figures.items() if "lost" not in name}


async def crowded(line, per_second, sizes):
    """One host opens 20 short connections a second for each Mbit/s. Another, which also downloads and
    receives packets of `sizes()`, times connections of its own. Gives both hosts' times."""
    seconds, server = 8, Server(SERVER.socket(SOCK_STREAM))

    async def repeat(host, per_second, seconds, size):
        started = []
        async for _ in ticks(per_second, seconds):
            started.append(asyncio.create_task(server.request(host.socket(SOCK_STREAM), size)))
        return [times[0] for times in await asyncio.gather(*started)]

    server.spawn(stream("", await other_hosts_flow(line), per_second, seconds + 1, sizes))
    server.spawn(server.request(OTHER.socket(SOCK_STREAM), size_of(line, 12)))
    await asyncio.sleep(1)
    crowd = asyncio.create_task(repeat(BUSY, 20 * line.mbit, seconds, 300))
    await asyncio.sleep(2)
    others = await repeat(OTHER, 4, seconds - 2, 10_000)
    require_load("download", server.moved, line, seconds)
    return percentiles("other host connects", others), percentiles(
        "busy host connects", (await crowd)[int(40 * line.mbit) :]
    )


async def connections(line):
    """There is no call, only five small packets a second, so nobody waits."""
    other, busy = await crowded(line, 5, lambda: [80])
    return other | busy


async def connections_in_call(line):
    """Beside a call at a fifth of the link, only the busy host waits."""
    other, _ = await crowded(line, 30, lambda: video(0.2 * line.mbit))
    return other


async def page(line):
    """A host that receives a call of 4 Mbit/s fetches 40 objects of 50 KB at once."""
    server = Server(SERVER.socket(SOCK_STREAM))
    call = asyncio.create_task(stream("call", await other_hosts_flow(line), 30, 7, lambda: video(4)))
    await asyncio.sleep(2)
    await asyncio.gather(*(server.request(OTHER.socket(SOCK_STREAM), 50_000) for _ in range(40)))
    return await call


async def crowd(line):
    """One host has 300 transfers, and another has one. None should fall silent for over 10 s."""
    seconds, listener, loop = 40, SERVER.socket(SOCK_STREAM), asyncio.get_running_loop()
    listener.listen(4096)

    async def longest_silence(host):
        with host.socket(SOCK_STREAM) as near:
            async with opening:
                await loop.sock_connect(near, listener.getsockname())
                far = (await loop.sock_accept(listener))[0]
            await begin.wait()
            source, sink = (far, near) if line.ingress else (near, far)
            source.setsockopt(IPPROTO_TCP, TCP_CONGESTION, b"cubic")
            sending = asyncio.create_task(loop.sock_sendall(source, bytes(size_of(line, seconds))))
            times = [loop.time()]
            with far, suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    while await loop.sock_recv(sink, 1 << 16):
                        times.append(loop.time())
            sending.cancel()
            return max(later - earlier for earlier, later in pairwise([*times, loop.time()]))

    opening, begin = asyncio.Lock(), asyncio.Event()
    # The connections open one by one, in 40 ms each.
    loop.call_later(15, begin.set)
    silences = await asyncio.gather(*map(longest_silence, [BUSY] * 300 + [OTHER]))
    return {"silent flows": sum(silence > 10 for silence in silences)}
