// What is shown, and its place in the URL.

import { parsePoint, pointText } from "./words.js";

const COLOURINGS = ["action", "size", "steps", "proof"];
export const TABS = ["map", "trajectories", "progress", "assumptions"];

/** The choices that the URL keeps. `at` holds the mode and the slice; `cell` is a point in the picked cell. */
export const view = {};

/** What the service has said of the run that is shown. */
export const shown = {};

const whole = (text) => (/^\d{1,6}$/.test(text ?? "") ? Number(text) : null);

export function readView(hash) {
  const query = new URLSearchParams(hash.replace(/^#/, ""));
  const box = (query.get("window") ?? "").split(",").map(parseFloat);
  const valid = box.length === 4 && box.every(Number.isFinite) && box[0] < box[1] && box[2] < box[3];
  Object.assign(view, {
    run: query.get("run"),
    tab: TABS.slice(1).includes(query.get("tab")) ? query.get("tab") : null,
    colour: COLOURINGS.includes(query.get("colour")) ? query.get("colour") : "action",
    show: query.get("show") === "starts" ? "starts" : null,
    x: query.get("x"),
    y: query.get("y"),
    window: valid ? box : null,
    at: parsePoint(query.get("at") ?? ""),
    cell: query.get("cell") ? parsePoint(query.get("cell")) : null,
    t: whole(query.get("t")),
    step: whole(query.get("step")),
  });
}

export function viewHash(choices = view) {
  const plain = { ...choices, at: pointText(choices.at ?? {}), cell: pointText(choices.cell ?? {}) };
  const pairs = Object.entries(plain).filter(([, value]) => (value ?? "") !== "");
  return `#${new URLSearchParams(pairs)}`.replaceAll("%2C", ",").replaceAll("%3D", "=");
}

let timer = null;

/** Browsers refuse a burst of history changes, so they are spaced out. */
export function saveView() {
  const hash = location.hash;
  timer ??= setTimeout(() => {
    timer = null;
    if (location.hash === hash) history.replaceState(null, "", viewHash());
  }, 300);
}

export const hasPipes = () => shown.scene?.kind === "flowpipes";

/** Until a flowpipe run is over, only its starts can be shown. */
export const showsPipe = () => hasPipes() && Boolean(shown.scene.columns && shown.record.result) && view.show !== "starts";

/** What may be put on an axis. */
export const variables = () => (showsPipe() ? shown.scene.columns : shown.problem.state);

/** The variables on the two axes. A problem in one dimension has none going up. */
export function axes() {
  const usual = showsPipe() ? [variables().at(-1).name, shown.scene.first] : (shown.scene?.start_axes ?? []);
  const first = (among, ...names) => names.map((name) => among.find((v) => v.name === name)).find(Boolean) ?? among[0];
  const across = first(variables(), view.x, ...usual);
  return [across, first(variables().filter((variable) => variable !== across), view.y, ...usual) ?? null];
}
