// Plays the MP4 socket through Media Source Extensions, with a SourceBuffer for each track.
import { initFor, join } from "./boxes.js";
import { Pace } from "./pace.js";
import { now, receive } from "./socket.js";

/** @import { Frame, Playback, Stage, TrackInfo } from "./types.js" */

// iPhones have only the managed kind.
const Source = window.MediaSource ?? /** @type {{ManagedMediaSource?: typeof MediaSource}} */ (window).ManagedMediaSource;

export const hasMediaSource = Boolean(Source);

const bareMP3 = "audio/mpeg"; // as Chromium takes no MP3 in MP4
const keptBehind = 5; // seconds
const maxQueued = 4096;

/** @param {TrackInfo} track */
function typeOf({ kind, codec }) {
  const types = [`${kind}/mp4; codecs="${codec}"`, ...(codec === "mp4a.40.34" ? [bareMP3] : [])];
  return types.find((type) => Source.isTypeSupported(type));
}

/** One track's SourceBuffer, and what waits for it. */
class TrackBuffer {
  /** @type {SourceBuffer | undefined} */
  buffer;
  /** @type {(Uint8Array<ArrayBuffer> | ((buffer: SourceBuffer) => void))[]} */
  queue = [];
  /** @type {number[]} times from which the media can be played, oldest first */
  keys = [];
  /** How far the frames have come, and where the next is due. */
  end = NaN;
  due = NaN;
  /** The last initialisation section. */
  #init = "";

  /** @param {string} type */
  constructor(type) {
    this.type = this.firstType = type;
  }

  /**
   * @param {string} type
   * @param {Uint8Array<ArrayBuffer>} init
   */
  configure(type, init) {
    // After any such section, a browser drops frames up to the next keyframe. So only a track that has changed gets one.
    const text = init.join();
    if (text === this.#init && type === this.type) return;
    this.#init = text;
    if (type !== this.type) this.queue.push((buffer) => buffer.changeType(type));
    if ((this.type = type) !== bareMP3) this.queue.push(init);
  }

  /**
   * @param {Frame} frame
   * @param {number} position of the video element
   */
  add({ track, dts, pts, duration, key, data, fragment }, position) {
    if (this.type === bareMP3 && !(Math.abs(dts - this.due) < duration / 2)) {
      this.queue.push((buffer) => (buffer.timestampOffset = dts));
    }
    if (this.queue.push(this.type === bareMP3 ? data : fragment) > maxQueued) throw new Error("the browser takes no more");
    this.due = dts + duration;
    this.end = track.kind === "audio" ? this.due : dts;
    if (key && !(pts - this.keys[this.keys.length - 1] < keptBehind)) this.keys.push(pts);
    if (this.keys[1] < position - keptBehind) {
      this.keys.shift();
      const until = this.keys[0] - 0.01; // or the frames that depend on that keyframe would go too
      this.queue.push((buffer) => buffer.remove(0, until));
    }
    this.flush();
  }

  flush() {
    const { buffer, queue } = this;
    while (buffer && !buffer.updating && queue.length) {
      const count = [...queue, () => {}].findIndex((next) => typeof next === "function");
      const next = queue.splice(0, count || 1);
      if (typeof next[0] === "function") next[0](buffer);
      else buffer.appendBuffer(join(/** @type {Uint8Array<ArrayBuffer>[]} */ (next)));
    }
  }
}

/** The time of one set of tracks. A browser cannot add one to a MediaSource that is playing. */
class Period {
  /** @type {Map<string, TrackBuffer>} by kind */
  trackBuffers = new Map();
  started = false;
  #stage;
  #pace;
  #burst = { at: now(), end: -Infinity };

  /**
   * @param {Stage} stage
   * @param {[TrackInfo, string][]} typed
   */
  constructor(stage, typed) {
    const { video, signal } = (this.#stage = stage);
    const source = new Source();
    for (const [{ kind }, type] of typed) this.trackBuffers.set(kind, new TrackBuffer(type));
    this.#pace = new Pace(video);
    source.addEventListener("sourceopen", this.#guard(() => {
      URL.revokeObjectURL(video.src);
      source.duration = Infinity;
      for (const trackBuffer of this.trackBuffers.values()) {
        trackBuffer.buffer = source.addSourceBuffer(trackBuffer.firstType);
        trackBuffer.buffer.addEventListener("updateend", this.#guard(() => source.readyState === "open" && trackBuffer.flush()), { signal });
      }
    }), { once: true, signal });
    video.disableRemotePlayback = true; // or a managed source never opens
    video.src = URL.createObjectURL(source);
  }

  /** @param {() => unknown} step */
  #guard(step) {
    return () => {
      try {
        step();
      } catch {
        this.#stage.end("failed");
      }
    };
  }

  get end() {
    return Math.min(...[...this.trackBuffers.values()].map((trackBuffer) => trackBuffer.end));
  }

  stalled() {
    this.#pace.stalled();
  }

  /** @param {Frame} frame */
  add(frame) {
    const { video } = this.#stage;
    const before = this.end;
    this.trackBuffers.get(frame.track.kind)?.add(frame, video.currentTime);
    if (this.started) return this.#pace.isStuck(this.end) ? this.#stage.end("closed") : this.#pace.follow(before, this.end);
    // It starts at the end of the burst that a new viewer gets.
    if (now() - this.#burst.at < 0.04 || !video.buffered.length) return;
    const isOver = this.end - this.#burst.end < 3 * (now() - this.#burst.at);
    this.#burst = { at: now(), end: this.end };
    this.started = isOver && this.#pace.start(video.buffered.start(video.buffered.length - 1), this.end);
    if (this.started) play(video);
  }
}

/** @param {HTMLVideoElement} video */
export function play(video) {
  video.play().catch((error) => {
    if (error.name !== "NotAllowedError") return;
    // Browsers let a page start only what is silent, and some not even that.
    if (video.muted) video.dispatchEvent(new Event("blocked"));
    else play(Object.assign(video, { muted: true }));
  });
}

/**
 * @param {Stage} stage
 * @returns {Playback}
 */
export function playMP4(stage) {
  const { video, signal } = stage;
  /** @type {Period | undefined} */
  let period;
  video.addEventListener("waiting", () => video.seeking || !video.played.length || period?.stalled(), { signal });
  receive(stage, (tracks, init) => {
    /** @type {[TrackInfo, string][]} */
    const typed = [];
    for (const track of tracks) {
      const type = typeOf(track);
      if (type) typed.push([track, type]);
      else if (track === tracks[0]) return stage.end("unsupported");
      else stage.lacksAudio(track.codec);
    }
    /** @type {(entry: [TrackInfo, string]) => boolean} */
    const fits = ([{ kind }, type]) => {
      const trackBuffer = period?.trackBuffers.get(kind);
      return trackBuffer?.type === type || Boolean(trackBuffer && ![type, trackBuffer.type].includes(bareMP3));
    };
    if (period?.trackBuffers.size !== typed.length || !typed.every(fits)) period = new Period(stage, typed);
    for (const [track, type] of typed) period.trackBuffers.get(track.kind)?.configure(type, initFor(init, track));
  }, (frame) => period?.add(frame));
  return { latency: () => (period?.started ? period.end - video.currentTime : undefined) };
}
