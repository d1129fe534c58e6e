// What the colours and the marks mean.

import { BLOCKING, NEUTRAL, PROVED, REACHABLE, STATUSES, actionColour, css, pale, ramp } from "./colours.js";
import { $, html, svg } from "./dom.js";
import { BAD, GOAL } from "./layers.js";
import { hasInitialBox } from "./marks.js";
import * as pipes from "./pipes.js";
import { hasPipes, shown, view } from "./state.js";
import { STATUS_NAMES, number } from "./words.js";

const PROVED_MEANS = {
  ranks: "Proved to reach the goal",
  invariant: "In the proof's invariant",
  trap: "In the trap: no trajectory from here keeps the property",
};

const entry = (words, ...shapes) =>
  html("div", { class: "entry" }, svg("svg", { width: 26, height: 14, "aria-hidden": true }, ...shapes), words);
const patch = (colour) => svg("rect", { width: 26, height: 14, fill: css(colour) });
const mark = (kind) => svg("rect", { x: 2, y: 2, width: 22, height: 10, class: kind });
const note = (words) => html("p", { class: "note" }, words);

function scale(...ends) {
  const bar = html("div", { class: "ramp" });
  const stops = Array.from({ length: 9 }, (_, i) => css(ramp(i / 8)));
  bar.style.background = `linear-gradient(to right, ${stops.join(", ")})`;
  return html("div", {}, bar, html("div", { class: "ends" }, ...ends.map((end) => html("span", {}, end))));
}

function actionKey(problem, data) {
  if (problem.control === "none") return ["Action", note("This system has no controller.")];
  if (data.ends) return ["Action", note("Trajectories end in this mode, so none is taken.")];
  if (problem.control === "continuous") {
    const ends = data.control_range.map((end) => number(end, 3));
    return [`Action ${problem.outputs[0]}`, scale(...ends), note("The network's output at sample points.")];
  }
  const entries = problem.outputs.map((words, i) => entry(words, patch(actionColour(i, problem.outputs.length))));
  const stripes = svg("path", { d: [-8, -3, 2, 7, 12, 17, 22].map((x) => `M${x} 14l14 -14`).join(""), stroke: "#fff" });
  return ["Action", ...entries, entry("Several are possible; colours are samples", patch([110, 118, 130]), stripes)];
}

function colourKey(problem, data, colouring) {
  if (colouring === "action") return actionKey(problem, data);
  if (colouring === "size") {
    const [low, high] = data.size_range;
    const ends = [low, (low + high) / 2, high].map((power) => (2 ** power).toExponential(0));
    return ["Cell size", scale(...ends), note(`The cell's share of ${data.kind === "frames" ? "the frame's box" : "the domain"}, on a log scale.`)];
  }
  if (colouring === "steps") {
    const ends = [0, data.most_steps / 2, data.most_steps].map(String);
    return ["Steps to the goal, at most", scale(...ends), entry("No bound", patch(NEUTRAL))];
  }
  const proved = data.labels ? [entry(PROVED_MEANS[data.labels], patch(PROVED))] : [];
  return ["Proof", ...proved, entry("Still to be refined", patch(BLOCKING)), entry("No claim", patch(NEUTRAL))];
}

const lines = (d = "M0 0l14 14M12 0l14 14M14 0L0 14M26 0L12 14") => svg("path", { d, stroke: "#333" });
const dots = () => svg("path", { d: "M3 4h22M3 10h22", stroke: "#333", "stroke-width": 2, "stroke-dasharray": "2 4" });
const stroke = (kind) => svg("path", { d: "M0 7h26", class: kind });

function startKey({ shares }) {
  return [
    "Starts",
    ...STATUS_NAMES.map((name, k) => entry(`${shares[k]} ${name}`, patch(STATUSES[k]))),
    shown.picked && entry("Picked cell", mark("picked")),
    shown.record.result?.verdict === "refuted" && entry("Start of the counterexample", svg("circle", { cx: 13, cy: 7, r: 5, class: "now" })),
  ];
}

function pipeKey({ present, data }) {
  const { shares, thinning, window } = shown.scene;
  return [
    "Pipes",
    ...STATUS_NAMES.map((name, k) => present & (1 << k) && entry(`Of ${name} starts (${shares[k]})`, patch(STATUSES[k]))),
    shown.picked && entry("Of the picked cell", patch(pipes.PICKED_PIPE)),
    view.t !== null && entry(`At step ${view.t}`, patch(REACHABLE)),
    present & pipes.GOAL && entry(`Goal${window}`, patch(NEUTRAL), dots()),
    present & pipes.BAD && entry(`Bad set${window}`, patch(NEUTRAL), lines()),
    present & pipes.SHADOW && entry("Bad for some values of the other variables", patch(NEUTRAL), lines("M0 0l14 14M12 0l14 14")),
    entry("Simulated trajectories", stroke("simulated")),
    data.witness.length && entry("Counterexample", stroke("counterexample")),
    thinning && note(`The picture is ${thinning}.`),
  ];
}

function markKey(problem, data) {
  const hasOthers = problem.discrete.length > 0 || problem.state.length > 2;
  return [
    data.region.includes(BAD) && entry("Bad set", patch(NEUTRAL), lines()),
    data.region.includes(GOAL) && entry("Goal", patch(NEUTRAL), dots()),
    hasInitialBox() && entry("Initial set", mark("initial")),
    view.t !== null && entry(`Reachable at step ${view.t}`, patch(REACHABLE)),
    view.t !== null && hasOthers && entry("\u2026in another mode or slice", patch(pale(REACHABLE))),
    shown.picked && entry("Picked cell", mark("picked")),
    shown.picked && entry("Its image", mark("image")),
    shown.picked && entry("Its successors", mark("successor")),
    shown.picked && hasOthers && entry("\u2026in another mode or slice", mark("successor elsewhere")),
    view.step !== null && entry("Witness", stroke("past")),
  ].filter(Boolean);
}

export function showLegend(layer) {
  const ofCells = () => [...colourKey(shown.problem, layer.data, layer.colouring), ...markKey(shown.problem, layer.data)];
  const [title, ...entries] = !hasPipes() ? ofCells() : layer.data.runs ? pipeKey(layer) : startKey(layer.data);
  $("legend-title").textContent = title;
  $("legend").replaceChildren(...entries.filter(Boolean));
}
