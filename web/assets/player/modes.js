// The ways to play, and the order in which they are tried.
import { playNatively, withHlsJS, withMpegtsJS } from "./libraries.js";
import { hasMediaSource, playMP4 } from "./mse.js";

/** @import { Engine, Facts } from "./types.js" */

const hasWebCodecs = "VideoDecoder" in window && "AudioDecoder" in window && "AudioWorkletNode" in window;
// WebKit on Linux crashes the page when planar samples are copied from an AudioData, so that cannot be tried first.
const crashesInWebCodecs = navigator.vendor.startsWith("Apple") && navigator.platform.startsWith("Linux");
const hasOwnHLS = Boolean(document.createElement("video").canPlayType("application/vnd.apple.mpegurl"));

/** @type {Record<string, {works: boolean, start: Engine}>} */
export const modes = {
  realtime: { works: hasWebCodecs && !crashesInWebCodecs, start: playRealtime },
  mp4: { works: hasMediaSource, start: playMP4 },
  ll: { works: hasMediaSource, start: withHlsJS("/ll.m3u8") },
  hls: { works: hasMediaSource, start: withHlsJS(".m3u8") },
  native: { works: hasOwnHLS, start: playNatively },
  flv: { works: hasMediaSource, start: withMpegtsJS("http") },
  ws: { works: hasMediaSource, start: withMpegtsJS("ws") },
  recording: { works: hasMediaSource, start: withHlsJS(".m3u8", { startPosition: 0, maxLiveSyncPlaybackRate: 1 }) },
  rewind: { works: hasMediaSource, start: withHlsJS(".m3u8", { liveSyncDuration: 10, maxLiveSyncPlaybackRate: 1 }) },
};

/** @type {Engine} Its modules are named here, so that they load side by side. */
async function playRealtime(stage) {
  const [engine] = await Promise.all([
    import("./realtime.js"), import("./playout.js"), import("./screen.js"), import("./speaker.js"),
  ]);
  stage.signal.throwIfAborted();
  return engine.playRealtime(stage);
}

/**
 * @typedef {object} Preferences
 * @property {URL} src
 * @property {string[]} modes the only ones to use, if there are any
 * @property {string} prefer the first choice, if the server's is not to be waited for
 * @property {boolean} realtime
 * @property {{video?: number, audio?: number}} tracks
 */

/** @param {URL} src */
export const isRecording = (src) => src.pathname.includes("/_recordings/");

/**
 * @param {Preferences} preferences
 * @param {Facts} [facts]
 * @returns {string[]} the modes that this browser has, best first
 */
export function candidates(preferences, facts) {
  const usual = ["mp4", "ll", "hls", "native"];
  let names = usual.slice(Math.max(usual.indexOf(preferences.prefer || facts?.player_mode || ""), 0));
  // Chromium takes no MP3 in MP4, and would go without the audio.
  if (facts?.tracks.some((track) => track.codec === "mp3")) names = names.filter((name) => name !== "ll");
  if (preferences.realtime) names = ["realtime", ...usual.slice(0, 1), ...names];
  if (preferences.modes.length) names = preferences.modes.flatMap((name) => (/^(ll|hls)$/.test(name) && !hasMediaSource ? "native" : name));
  if (isRecording(preferences.src)) names = [preferences.src.pathname.endsWith("/rewind") ? "rewind" : "recording", "native"];
  return [...new Set(names)].filter((name) => Object.hasOwn(modes, name) && modes[name].works);
}
