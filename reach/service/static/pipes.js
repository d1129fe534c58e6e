// The pictures of a flowpipe run: the map of its starts, and its pipes with some trajectories on top.

import { BLACK, REACHABLE, STATUSES, WHITE, mix, pixel } from "./colours.js";
import { svg } from "./dom.js";
import { canvasOf } from "./layers.js";
import { near, witnessMarks } from "./marks.js";
import { shown, view } from "./state.js";

/** The bits of a pixel of /view/pipe. The three below these are the statuses. */
export const [AT_STEP, PICKED, GOAL, BAD, SHADOW] = [8, 16, 32, 64, 128];
export const PICKED_PIPE = [194, 24, 91];
const OUTLINED = 4;

/** The cells of starts by their status, with the place of each pixel's cell in the view's arrays. */
export function startLayer(data) {
  const { width, height, boxes, pitch, start, status } = data;
  const [pixels, index] = [new Uint32Array(width * height), new Int32Array(width * height).fill(-1)];
  const [solid, edge] = [0, 0.25].map((share) => STATUSES.map((colour) => pixel(mix(colour, BLACK, share))));
  const columns = Math.ceil(width / pitch);
  for (let i = 0; i < data.id.length; i++) {
    const [left, right, bottom, top] = boxes.subarray(4 * i, 4 * i + 4);
    const [wide, tall] = [right - left >= OUTLINED, top - bottom >= OUTLINED];
    for (let y = bottom; y < top && status[i] < STATUSES.length; y++) {
      for (let x = left, row = (height - 1 - y) * width; x < right; x++) {
        if (!start[Math.floor(y / pitch) * columns + Math.floor(x / pitch)]) continue;
        pixels[row + x] = ((wide && x === left) || (tall && y === bottom) ? edge : solid)[status[i]];
        index[row + x] = i;
      }
    }
  }
  return { data, index, window: data.window, canvas: canvasOf(pixels, width, height) };
}

function colourOf(flags) {
  if (flags & AT_STEP) return REACHABLE;
  return flags & PICKED ? PICKED_PIPE : (STATUSES.find((_, status) => flags & (1 << status)) ?? WHITE);
}

/** `present` has every flag that some pixel has. */
export function pipeLayer(data) {
  const { width, height, flags } = data;
  const [plain, shaded] = [0, 0.45].map((share) => Uint32Array.from({ length: 256 }, (_, each) => pixel(mix(colourOf(each), BLACK, share))));
  const pixels = new Uint32Array(width * height);
  let present = 0;
  for (let y = 0, k = 0; y < height; y++) {
    for (let x = 0, row = (height - 1 - y) * width; x < width; x++, k++) {
      // A set at one moment may be a hair's breadth, so it takes the next pixels too.
      const own = flags[k] | (((x ? flags[k - 1] : 0) | (y ? flags[k - width] : 0)) & AT_STEP);
      const hatched = (own & (BAD | SHADOW) && (x + y) % 8 === 0) || (own & BAD && (x + 7 * y) % 8 === 0);
      pixels[row + x] = (hatched || (own & GOAL && x % 6 < 2 && y % 6 < 2) ? shaded : plain)[own];
      present |= own;
    }
  }
  return { data, present, window: data.window, canvas: canvasOf(pixels, width, height) };
}

export function pipeMarks(plot, { runs, witness }) {
  const isWhole = (point) => point && point[0] !== null && point[1] !== null;
  const place = ([x, y]) => `${near(plot.screenX(x)).toFixed(1)} ${near(plot.screenY(y)).toFixed(1)}`;
  const path = (points) => points.map((point, k) => (isWhole(point) ? (isWhole(points[k - 1]) ? "L" : "M") + place(point) : "")).join("");
  const lines = (all, kind) => svg("path", { d: all.map(path).join(""), class: kind });
  const { columns, period } = shown.scene;
  const states = shown.record.result.witness?.states.map((state, k) => ({ ...state, [columns.at(-1).name]: k * period }));
  return [
    lines(runs, "simulated"),
    lines(witness, "counterexample"),
    ...(states && view.step !== null ? witnessMarks(plot, states, view.step).slice(witness.length ? -2 : 0) : []),
  ];
}
