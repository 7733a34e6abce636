// <spillway-player>: its attributes, properties and events. See docs/player.md.
//
// These modules have no build step. A Session follows the stream's state and makes one Attempt after another, each in
// one mode. The player page and the console only wrap this element.
import { Session } from "./session.js";
import { View } from "./view.js";
import { describeState } from "./words.js";

const playbackAttributes = ["src", "mode", "prefer", "latency", "video-track", "audio-track"];

export class SpillwayPlayer extends HTMLElement {
  static observedAttributes = [...playbackAttributes, "poster"];

  #view = new View(this);
  /** @type {Session | undefined} */
  #session;
  #lastState = "";
  #statsAt = 0;
  #restarting = false;
  #wake = () => this.#session?.tick();

  constructor() {
    super();
    this.video.addEventListener("blocked", () => this.pause());
    this.video.addEventListener("playing", this.#wake);
  }

  connectedCallback() {
    for (const [name, value] of [["tabindex", "0"], ["role", "group"], ["aria-label", "Video player"]]) {
      if (!this.hasAttribute(name)) this.setAttribute(name, value);
    }
    document.addEventListener("visibilitychange", this.#wake);
    this.#restart();
  }

  disconnectedCallback() {
    document.removeEventListener("visibilitychange", this.#wake);
    this.#restart();
  }

  /**
   * @param {string} name
   * @param {string | null} before
   * @param {string | null} value
   */
  attributeChangedCallback(name, before, value) {
    if (name === "poster") this.#view.poster.src = value ?? "";
    else if (before !== value) this.#restart(name === "src");
  }

  /** Waits for the other attributes that a script may be setting. */
  #restart(isOtherStream = false) {
    this.#session?.close();
    this.#session = undefined;
    if (isOtherStream) this.#view.clear();
    if (this.#restarting) return;
    this.#restarting = true;
    queueMicrotask(() => {
      this.#restarting = false;
      if (this.isConnected && this.src) this.#start();
    });
  }

  #start() {
    const text = (/** @type {string} */ name) => this.getAttribute(name) ?? "";
    const id = (/** @type {string} */ name) => (/^\d+$/.test(text(name)) ? Number(text(name)) : undefined);
    const src = new URL(this.src, location.origin + location.pathname); // without any credentials, which fetch rejects
    src.pathname = src.pathname.replace(/(\/(ll|index)\.m3u8|\.(m3u8|html))$/, "");
    this.#session = new Session(this.#view, {
      src, modes: text("mode").split(" ").filter((mode) => mode && mode !== "auto"), prefer: text("prefer"),
      realtime: text("latency") === "realtime", tracks: { video: id("video-track"), audio: id("audio-track") },
    }, () => this.#report());
    this.#session.tick();
  }

  #report() {
    const session = this.#session;
    if (!session) return;
    const words = describeState(session, this.getAttribute("waiting-text"), this.getAttribute("ended-text"));
    const { state } = session;
    this.#view.render(session, words);
    if (state !== this.#lastState) {
      this.setAttribute("state", (this.#lastState = state));
      this.dispatchEvent(new CustomEvent("statechange", { detail: { state, message: words.join(". ") } }));
    }
    if (Date.now() - this.#statsAt >= 1000) {
      this.#statsAt = Date.now();
      this.dispatchEvent(new CustomEvent("stats", { detail: this.stats }));
    }
  }

  get src() {
    return this.getAttribute("src") ?? "";
  }

  set src(url) {
    this.setAttribute("src", url);
  }

  get video() {
    return this.#view.video;
  }

  get muted() {
    return this.video.muted;
  }

  set muted(muted) {
    this.video.muted = muted;
  }

  get paused() {
    return this.#session?.isSeekable ? this.video.paused : Boolean(this.#session?.paused);
  }

  get state() {
    return this.#session?.state ?? "connecting";
  }

  /** What the server last said of the stream. */
  get facts() {
    return this.#session?.channel.facts;
  }

  get stats() {
    const { attempt, stalls = 0 } = this.#session ?? {};
    const { video, canvas } = this.#view;
    const [width, height] = attempt?.usesCanvas ? [canvas.width, canvas.height] : [video.videoWidth, video.videoHeight];
    const droppedFrames = video.getVideoPlaybackQuality().droppedVideoFrames;
    return { state: this.state, mode: attempt?.mode, latency: attempt?.playback?.latency(), stalls, width, height, droppedFrames };
  }

  play() {
    this.#setPaused(false);
  }

  pause() {
    this.#setPaused(true);
  }

  /** @param {boolean} paused A live stream goes on from the present. */
  #setPaused(paused) {
    if (!this.#session) return;
    if (!this.#session.isSeekable) this.#session.paused = paused;
    else if (paused) this.video.pause();
    else this.video.play().catch(() => {}); // its own controls still can
    this.#session.tick();
  }
}

if (!customElements.get("spillway-player")) customElements.define("spillway-player", SpillwayPlayer);
