// Requests to the service. The token stays in this tab, and out of every URL.

import { $, html } from "./dom.js";

const TOKEN = "cellreach-token";
const ARRAYS = { uint8: Uint8Array, uint16: Uint16Array, int32: Int32Array, float32: Float32Array };
let asking = null;

function askForToken() {
  asking ??= new Promise((resolve) => {
    const keep = () => {
      if ($("token").validity.valid) sessionStorage.setItem(TOKEN, $("token").value.trim());
      $("token").value = "";
      asking = null;
      resolve();
    };
    $("login").addEventListener("close", keep, { once: true });
    $("login").showModal();
  });
  return asking;
}

export async function request(path, options = {}) {
  for (;;) {
    const token = sessionStorage.getItem(TOKEN);
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const response = await fetch(path, { ...options, headers }).catch((error) => {
      throw error.name === "AbortError" ? error : new Error("The service does not answer. Is it running?");
    });
    if (response.ok) return response;
    if (response.status !== 401) {
      const reply = await response.json().catch(() => ({}));
      const error = new Error(reply.error ?? `The service answered with status ${response.status}.`);
      throw Object.assign(error, { status: response.status });
    }
    await askForToken();
  }
}

export const runPath = (id, rest = "") => `runs/${encodeURIComponent(id)}${rest}`;

const withQuery = (path, query) =>
  `${path}?${new URLSearchParams(Object.entries(query).filter(([, value]) => (value ?? "") !== ""))}`;

export const get = async (path, query = {}) => (await request(withQuery(path, query))).json();

export async function post(path, content = {}) {
  const body = content instanceof FormData || content instanceof Blob ? content : JSON.stringify(content);
  return (await request(path, { method: "POST", body })).json();
}

/** A reply of arrays: the length of a JSON header, the header, then the arrays that it lists. */
export async function getArrays(path, query) {
  const buffer = await (await request(withQuery(path, query))).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const reply = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  for (const [name, { type, offset, size }] of Object.entries(reply.arrays)) {
    reply[name] = new ARRAYS[type](buffer, 4 + length + offset, size);
  }
  return reply;
}

/** Server-sent events, read through fetch because EventSource cannot send the token. */
export async function* events(path, signal) {
  const reader = (await request(path, { signal })).body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const blocks = (rest + piece.value).split("\n\n");
    rest = blocks.pop();
    for (const block of blocks) {
      const found = /^event: (\w+)\ndata: ([^\n]*)/.exec(block);
      if (found) yield [found[1], JSON.parse(found[2])];
    }
  }
}

/** A link cannot carry the token, so with one the file is fetched first. */
export async function download(event) {
  if (!sessionStorage.getItem(TOKEN)) return;
  event.preventDefault();
  const response = await request(event.currentTarget.href);
  const name = /filename="(.*)"/.exec(response.headers.get("content-disposition"))[1];
  const href = URL.createObjectURL(await response.blob());
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
