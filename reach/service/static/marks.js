// What is drawn over the cells: the initial set, the picked cell with its image and successors, and the witness.

import { svg } from "./dom.js";
import { axes, hasPipes, shown, view } from "./state.js";

const MAX_ELEMENTS = 600; // More successors than this are drawn as one path.
const TINY = 10; // A mark smaller than this many pixels gets a ring, so that it can be found.
const FAR = 1e6; // SVG works in single precision.

const axisNumbers = () => axes().map((variable) => shown.problem.state.indexOf(variable));
export const near = (pixels) => Math.min(Math.max(pixels, -FAR), FAR);
const inMode = (mode) => Object.entries(mode).every(([name, value]) => view.at[name] === value);

export const sliceValue = (variable) =>
  Math.min(Math.max(view.at[variable.name] ?? (variable.initial[0] + variable.initial[1]) / 2, variable.lower), variable.upper);

function inSlice(box) {
  const shownAxes = axes();
  const meets = (v, i) => shownAxes.includes(v) || (box.lower[i] <= sliceValue(v) && sliceValue(v) <= box.upper[i]);
  return inMode(box.mode) && shown.problem.state.every(meets);
}

function rectangle(plot, { lower, upper }, [i, j]) {
  const [x, right] = [lower[i], upper[i]].map(plot.screenX).map(near);
  const [y, bottom] = (j < 0 ? [0.7, 0.3] : [upper[j], lower[j]]).map(plot.screenY).map(near);
  return { x, y, width: Math.max(right - x, 0.5), height: Math.max(bottom - y, 0.5) };
}

const outline = ({ x, y, width, height }) => `M${x} ${y}h${width}v${height}h${-width}z`;
const haloed = (d, kind) => [svg("path", { d, class: "halo" }), svg("path", { d, class: kind })];

function ring({ x, y, width, height }, kind) {
  const circle = `M${x + width / 2 - 13} ${y + height / 2}a13 13 0 0 0 26 0a13 13 0 0 0 -26 0`;
  return Math.max(width, height) < TINY ? haloed(circle, kind) : [];
}

/** The smallest box that holds these. */
export function hull(boxes) {
  const end = (side, pick) => boxes[0][side].map((_, i) => boxes.reduce((x, box) => pick(x, box[side][i]), boxes[0][side][i]));
  return { lower: end("lower", Math.min), upper: end("upper", Math.max) };
}

/** An image's corners on the two axes: its polygon if it has one there, or else its box. */
function corners(image, [i, j]) {
  if (image.polygon.length && i + j === 1 && j >= 0) return image.polygon.map((corner) => [corner[i], corner[j]]);
  const ends = (axis) => [image.lower[axis] ?? -Infinity, image.upper[axis] ?? Infinity];
  const [[left, right], [bottom, top]] = [ends(i), j < 0 ? [0.45, 0.55] : ends(j)];
  return [[left, bottom], [right, bottom], [right, top], [left, top]];
}

function pickedMarks(plot, { cell, successors, images }) {
  const sides = axisNumbers();
  const kind = (each) => (inSlice(each) ? "successor" : "successor elsewhere");
  const element = (each) => svg("rect", { ...rectangle(plot, each, sides), class: kind(each), "data-cell": each.id });
  const merged = (name) => {
    const d = successors.filter((each) => kind(each) === name).map((each) => outline(rectangle(plot, each, sides)));
    return svg("path", { d: d.join(""), class: name });
  };
  const polygon = (image) => {
    const points = corners(image, sides).map(([x, y]) => `${near(plot.screenX(x))},${near(plot.screenY(y))}`);
    return svg("polygon", { points: points.join(" "), class: "image" });
  };
  const own = rectangle(plot, cell, sides);
  return [
    ...(successors.length > MAX_ELEMENTS ? ["successor elsewhere", "successor"].map(merged) : successors.map(element)),
    ...images.map(polygon),
    ...(successors.length ? ring(rectangle(plot, hull(successors), sides), "ring target") : []),
    ...haloed(outline(own), "picked"),
    ...ring(own, "ring"),
  ];
}

export function witnessMarks(plot, states, step) {
  const shownAxes = axes();
  const [across, up] = shownAxes;
  const place = (state) => [plot.screenX(state[across.name]), plot.screenY(up ? state[up.name] : 0.5)].map(near);
  // A periodic variable that wraps would draw a line across the whole map.
  const wraps = (a, b) => shownAxes.some((v) => v?.periodic && Math.abs(a[v.name] - b[v.name]) > (v.upper - v.lower) / 2);
  const line = (part) => part.map((state, k) => `${k && !wraps(state, part[k - 1]) ? "L" : "M"}${place(state)}`).join("");
  const dot = (state, r, kind) => svg("circle", { cx: place(state)[0], cy: place(state)[1], r, class: kind });
  return [
    ...haloed(line(states.slice(step)), "future"),
    ...haloed(line(states.slice(0, step + 1)), "past"),
    dot(states[0], 4, "origin"),
    dot(states[step], 5.5, "now"),
  ];
}

export const hasInitialBox = () => axes().some((v) => v && (v.initial[0] > v.lower || v.initial[1] < v.upper));

export function marks(plot) {
  const [lower, upper] = [0, 1].map((end) => shown.problem.state.map((variable) => variable.initial[end]));
  const initial = rectangle(plot, { lower, upper }, axisNumbers());
  const witness = shown.record.result?.witness;
  if (hasPipes()) {
    const start = shown.record.result?.verdict === "refuted" ? witnessMarks(plot, witness.states.slice(0, 1), 0) : [];
    return [...(shown.picked ? pickedMarks(plot, { ...shown.picked, successors: [] }) : []), ...start];
  }
  return [
    ...(hasInitialBox() ? [svg("path", { d: outline(initial), class: "initial" }), ...ring(initial, "initial")] : []),
    ...(shown.picked ? pickedMarks(plot, shown.picked) : []),
    ...(witness && view.step !== null ? witnessMarks(plot, witness.states, view.step) : []),
  ];
}
