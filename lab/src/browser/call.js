// SPDX-License-Identifier: GPL-2.0-only
// The browser's side of a run. The lab calls offer, answer, accept, settle, watch and hangUp, in that order.
// Times are milliseconds since 1970, since a worker's clock starts later than its page's.
"use strict";

// The call's bitrate is measured for this long before the load, and after it.
const MARGIN_MS = 3000;
// A call has settled once it has carried this share of its rate for SETTLED_MS.
const SETTLED_SHARE = 0.9;
const SETTLED_MS = 1500;
const SETTLING_S = 8;

let peer, camera, tap;
// For each frame received: its RTP time, its arrival and its bytes.
let frames = [];

const now = () => performance.timeOrigin + performance.now();
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// Gives whether the condition comes true in time.
async function comesTrue(condition, seconds) {
  const deadline = now() + seconds * 1000;
  while (!(await condition())) {
    if (now() > deadline) return false;
    await sleep(50);
  }
  return true;
}

async function until(condition, seconds, failure) {
  if (!(await comesTrue(condition, seconds))) throw new Error(`${failure} within ${seconds} s`);
}

// The description, with all its candidates, so that one message each way sets the call up.
async function describe() {
  await peer.setLocalDescription();
  await until(() => peer.iceGatheringState === "complete", 10, "the browser found no address");
  return peer.localDescription.sdp;
}

async function offer(rate) {
  camera ??= await navigator.mediaDevices.getUserMedia({ video: true });
  peer = new RTCPeerConnection();
  const sendEncodings = [{ maxBitrate: rate }];
  peer.addTransceiver(camera.getVideoTracks()[0], { direction: "sendonly", sendEncodings });
  return describe();
}

// Runs in a worker, so that the page's own work delays no frame.
function tapFrames() {
  onrtctransform = ({ transformer: { readable, writable } }) => {
    const transform = (frame, controller) => {
      const { rtpTimestamp } = frame.getMetadata();
      postMessage([rtpTimestamp, performance.timeOrigin + performance.now(), frame.data.byteLength]);
      controller.enqueue(frame);
    };
    readable.pipeThrough(new TransformStream({ transform })).pipeTo(writable);
  };
}

async function answer(sdp) {
  const received = (frames = []);
  tap = new Worker(URL.createObjectURL(new Blob([`(${tapFrames})()`])));
  tap.onmessage = ({ data }) => received.push(data);
  peer = new RTCPeerConnection();
  peer.ontrack = ({ receiver }) => (receiver.transform = new RTCRtpScriptTransform(tap));
  await peer.setRemoteDescription({ type: "offer", sdp });
  return describe();
}

// A call needs some 15 s to climb from 300 kbit/s, so it starts at its rate.
async function accept({ sdp, rate }) {
  const start = `$&a=fmtp:$1 x-google-start-bitrate=${rate / 1000}\r\n`;
  sdp = sdp.replace(/^a=rtpmap:(\d+) VP8\/90000\r\n/m, start);
  await peer.setRemoteDescription({ type: "answer", sdp });
}

// Chromium's own counters.
async function counters() {
  const all = [...(await peer.getStats()).values()];
  const video = all.find(({ type }) => type === "inbound-rtp");
  const transport = all.find(({ type }) => type === "transport");
  return {
    at_ms: now(),
    // It takes a gap of over 5 s for a pause, not a freeze. Our camera never pauses.
    freezes: video.freezeCount + video.pauseCount,
    frozen_s: video.totalFreezesDuration + video.totalPausesDuration,
    decoded: video.framesDecoded,
    udp_bytes: transport.bytesReceived,
    udp_packets: transport.packetsReceived,
  };
}

// Fetches a URL to its end, and counts its bytes as they come.
async function drain(url, signal, total) {
  const response = await fetch(url, { signal, cache: "no-store" });
  if (!response.ok) throw new Error(`${url} gave status ${response.status}`);
  for await (const chunk of response.body) total.bytes += chunk.length;
}

const loads = {
  idle: ({ ms }) => sleep(ms),

  async page({ urls: [document, ...objects] }, total) {
    const signal = AbortSignal.timeout(60_000);
    try {
      await drain(document, signal, total);
      await Promise.all(objects.map((url) => drain(url, signal, total)));
    } catch (error) {
      throw new Error(`the page did not load: ${error.message}`);
    }
  },

  async downloads({ urls, ms }, total) {
    const signal = AbortSignal.timeout(ms);
    try {
      await Promise.all(urls.map((url) => drain(url, signal, total)));
    } catch (error) {
      if (!signal.aborted) throw new Error(`a download failed: ${error.message}`);
    }
  },
};

function hasSettled(rate) {
  const since = now() - SETTLED_MS;
  const bytes = frames.reduce((sum, [, at, size]) => sum + (at > since ? size : 0), 0);
  return frames[0][1] < since && (bytes * 8000) / SETTLED_MS >= SETTLED_SHARE * rate;
}

// Gives whether the call reaches its rate within a few seconds.
async function settle(rate) {
  await until(() => frames.length > 0, 15, "no frame came");
  return comesTrue(() => hasSettled(rate), SETTLING_S);
}

// Receives the call before, during and after a load. The result is a Record: see record.rs.
async function watch(load) {
  const settled = await counters();
  await sleep(MARGIN_MS);
  const started = await counters();
  const total = { bytes: 0 };
  await loads[load.kind](load, total);
  const ended = await counters();
  await sleep(MARGIN_MS);
  // Chromium counts a freeze only when it ends.
  const { decoded } = await counters();
  await until(async () => (await counters()).decoded > decoded + 1, 20, "the picture did not return");
  return { settled, started, ended, last: await counters(), load_bytes: total.bytes, frames };
}

function hangUp() {
  peer?.close();
  tap?.terminate();
}
