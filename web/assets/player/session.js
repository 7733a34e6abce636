// Keeps one stream playing in the best mode that works, whatever happens to it.
import { Attempt } from "./attempt.js";
import { Channel } from "./channel.js";
import { candidates, isRecording } from "./modes.js";
import { Quality } from "./quality.js";
import { now } from "./socket.js";

/** @import { Preferences } from "./modes.js" */
/** @import { Ending } from "./types.js" */
/** @import { View } from "./view.js" */

/**
 * @typedef {"connecting" | "waiting" | "playing" | "paused" | "reconnecting" | "ended" | "unreachable" | "refused" |
 *   "unsupported"} State
 */

// These are in seconds.
const noticeable = 1.5; // a stop that the viewer is told of
const restAfter = 5; // in a hidden tab, unless it is heard
const retryAfter = 1;

export class Session {
  paused = false;
  stalls = 0;
  /** The codec of an audio track that the browser cannot play. */
  lackedAudio = "";
  /** @type {Attempt | undefined} */
  attempt;
  #view;
  #preferences;
  #onChange;
  #quality = new Quality();
  /** @type {Map<string, Ending>} the modes that have not worked for this broadcast */
  #failures = new Map();
  #hasPlayed = false;
  #still = 0;
  #begun = now();
  #liveSince = 0;
  #seenAt = now();
  #retryAt = 0;
  #timer;

  /**
   * @param {View} view
   * @param {Preferences} preferences
   * @param {() => void} onChange
   */
  constructor(view, preferences, onChange) {
    this.#view = view;
    this.#preferences = preferences;
    this.#onChange = onChange;
    this.channel = new Channel(preferences.src);
    this.isSeekable = isRecording(preferences.src);
    this.#timer = setInterval(() => this.tick(), 100);
  }

  /** @returns {State} */
  get state() {
    const { answer, facts } = this.channel;
    const isOutOfModes = candidates(this.#preferences, facts).every((mode) => this.#failures.get(mode) === "unsupported");
    if (this.paused) return "paused";
    if (this.attempt?.hasPlayed && (this.#still < noticeable || this.isSeekable)) return "playing";
    if (answer === "refused") return answer;
    if (isOutOfModes) return "unsupported";
    if (this.isSeekable) return this.#failures.size ? "unreachable" : "connecting";
    if (answer === "absent" || facts?.state === "ended") return this.#hasPlayed ? "ended" : "waiting";
    if (this.#hasPlayed) return this.channel.isLive && this.attempt?.hasPlayed ? "playing" : "reconnecting";
    return answer === "unreachable" ? answer : facts && facts.state !== "live" ? "waiting" : "connecting";
  }

  tick() {
    const { channel, attempt } = this;
    if (!this.#timer) return;
    if (!document.hidden || !this.#view.video.muted) this.#seenAt = now();
    const isWanted = !this.paused && now() - this.#seenAt < restAfter;
    if (!channel.isLive || !isWanted) this.#liveSince = now();
    this.#still = attempt?.check() ?? 0;
    this.#hasPlayed ||= Boolean(attempt?.hasPlayed);
    if (attempt && !isWanted) this.#stop();
    else if (attempt) this.#review(attempt);
    else if (isWanted) this.#startIfDue();
    if (isWanted && !this.isSeekable) this.#ask();
    this.#onChange();
  }

  async #ask() {
    const isWell = this.attempt?.hasPlayed && this.#still < noticeable / 2;
    const usual = this.channel.answer === "refused" ? 5 : 1;
    if (!(await this.channel.refresh(isWell ? Math.min(1 + (now() - this.#begun) / 4, 15) : usual))) return;
    if (!this.channel.isLive) this.#failures.clear();
    this.tick();
  }

  /** @param {Attempt} attempt */
  #review(attempt) {
    if (this.isSeekable) return;
    const { facts, isLive } = this.channel;
    const usesSocket = /^(mp4|realtime)$/.test(attempt.mode);
    const patience = (usesSocket ? 4 : attempt.hasPlayed ? 6 : 14) + Math.min(facts?.keyframe_interval_seconds ?? 0, 10) * 2;
    if (Math.min(this.#still, now() - this.#liveSince) > patience) this.#end(attempt, "failed");
    else if (this.#view.video.ended || (isLive && this.#quality.stepUp())) this.#end(attempt, "closed");
  }

  #startIfDue() {
    const { channel } = this;
    const mayNotWait = channel.answer === "unknown" && !this.#retryAt && (this.#preferences.prefer || this.#preferences.modes.length);
    if (now() < this.#retryAt || !(channel.isLive || this.isSeekable || mayNotWait)) return;
    const all = candidates(this.#preferences, channel.facts).filter((mode) => this.#failures.get(mode) !== "unsupported");
    const mode = all.find((mode) => !this.#failures.has(mode));
    if (mode) return this.#start(mode);
    for (const mode of all) this.#failures.delete(mode);
    this.#retryAt = now() + 3 * retryAfter;
  }

  /** @param {string} mode */
  #start(mode) {
    const { video, canvas } = this.#view;
    const { address, serverNow } = this.channel;
    const { tracks } = this.#preferences;
    this.lackedAudio = "";
    const attempt = (this.attempt = new Attempt(mode, {
      video, canvas, address, serverNow,
      tracks: { ...tracks, video: tracks.video ?? this.#quality.choice(this.channel.facts).id },
      hasLowerQuality: () => this.#hasLowerQuality,
      stalled: () => void this.stalls++,
      lacksAudio: (codec) => void (this.lackedAudio = codec),
    }, (ending) => this.#end(attempt, ending)));
  }

  get #hasLowerQuality() {
    return this.#preferences.tracks.video === undefined && this.#quality.choice(this.channel.facts).hasLower;
  }

  /**
   * @param {Attempt} attempt
   * @param {Ending} ending
   */
  #end(attempt, ending) {
    const wasLiveThroughout = this.isSeekable || this.#liveSince <= attempt.began;
    if (ending === "slow" && this.#hasLowerQuality) this.#quality.stepDown();
    if (ending === "unsupported" || (ending === "failed" && !attempt.hasPlayed && wasLiveThroughout)) {
      this.#failures.set(attempt.mode, ending);
    } else if (ending !== "slow") {
      this.#retryAt = now() + (now() - attempt.began < retryAfter ? retryAfter / 2 : 0.01);
      this.channel.doubt(); // or a server that has gone would count against every mode
    }
    this.#stop();
  }

  #stop() {
    if (this.attempt?.hasPlayed && !this.attempt.usesCanvas) this.#view.freeze();
    this.attempt?.stop();
    this.attempt = undefined;
  }

  close() {
    clearInterval(this.#timer);
    this.#timer = 0;
    this.#stop();
  }
}
