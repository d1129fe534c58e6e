// Small line charts: a run's progress over time, and its trajectories against time.

import { $, html, svg } from "./dom.js";
import { ticks } from "./plot.js";
import { shown } from "./state.js";
import { count, titled } from "./words.js";

const [WIDTH, HEIGHT] = [400, 200];
const MARGIN = { left: 66, right: 16, top: 6, bottom: 38 };
const FARTHEST = 1e300;

const isWhole = (point) => Boolean(point) && point[0] !== null && point[1] !== null;

function extent(values, room) {
  const [least, most] = [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  const [low, high] = [least, most].map((end) => Math.min(Math.max(end, -FARTHEST), FARTHEST));
  const pad = high - low > 1e-9 * Math.abs(high) ? (high - low) * room : Math.max(Math.abs(high), 1) / 10;
  return [low - pad, high + pad];
}

/** Each of `lines` is a class and its points. A point with a null breaks its line. */
function chart(title, across, lines, whole = false) {
  const points = lines.flatMap(([, each]) => each.filter(isWhole));
  if (!points.length) return [];
  const [width, height] = [WIDTH - MARGIN.left - MARGIN.right, HEIGHT - MARGIN.top - MARGIN.bottom];
  const [left, right] = extent([0, ...points.map(([x]) => x)], 0);
  const [bottom, top] = extent([...(whole ? [0, 1] : []), ...points.map(([, y]) => y)], 0.05);
  const screenX = (x) => (((x - left) / (right - left)) * width).toFixed(1);
  const screenY = (y) => (((top - y) / (top - bottom)) * height).toFixed(1);
  const text = (words, x, y, anchor) => svg("text", { x, y, "text-anchor": anchor }, words);
  const path = (each) => each.map((point, k) => (isWhole(point) ? `${isWhole(each[k - 1]) ? "L" : "M"}${screenX(point[0])} ${screenY(point[1])}h0` : "")).join("");
  const levels = ticks(bottom, top, 4).filter(([at]) => !whole || Number.isInteger(at));
  const parts = [
    ...ticks(left, right, 5).flatMap(([at, words]) => [
      svg("path", { class: "rule", d: `M${screenX(at)} 0v${height + 4}` }),
      text(words, screenX(at), height + 16, "middle"),
    ]),
    ...levels.flatMap(([at, words]) => [
      svg("path", { class: "rule", d: `M-4 ${screenY(at)}h${width + 4}` }),
      text(whole ? at.toLocaleString("en") : words, -7, Number(screenY(at)) + 4, "end"),
    ]),
    text(across, width / 2, height + 33, "middle"),
    ...lines.map(([kind, each]) => svg("path", { class: kind, d: path(each) })),
  ];
  const viewBox = [-MARGIN.left, -MARGIN.top, WIDTH, HEIGHT].join(" ");
  const picture = svg("svg", { viewBox, role: "img", "aria-label": `${title}, against ${across}` }, ...parts);
  return [html("figure", {}, html("figcaption", {}, title), picture)];
}

export function showProgress(history) {
  const { result, status, origin } = shown.record;
  // The result closes the lines. Its seconds include those of any run that it refines.
  const seconds = Math.max(history.at(-1)?.seconds, origin === "problem" ? result?.seconds : 0);
  const moments = status === "done" && history.length ? [...history, { cells: result.cells, steps: result.steps, seconds }] : history;
  const line = (name, title) => chart(title, "seconds", [["measure", moments.map((moment) => [moment.seconds, moment[name] ?? null])]], true);
  const sweeps = history.some((moment) => moment.sweep_cells) ? line("sweep_cells", "Cells of a backward sweep") : [];
  const charts = [...line("cells", "Cells"), ...line("blocking", "Cells still to be refined"), ...line("steps", "Proved bound on the steps"), ...sweeps];
  const resumed = shown.record.attempts > 1 ? ` It was resumed ${count(shown.record.attempts - 1, "time")}.` : "";
  const none = result ? "The service saw no rounds of this run." : "No round is over yet.";
  $("progress-note").textContent = history.length ? `Round by round, with the time to compile left out.${resumed}` : none;
  $("progress-charts").replaceChildren(...charts);
}

export function showTrajectories({ time, variables }) {
  const refuted = shown.record.result.verdict === "refuted";
  const lines = ({ simulated, witness }) => [...simulated.map((each) => ["simulated", each]), [refuted ? "counterexample" : "past", witness]];
  const thick = variables[0]?.witness.length ? ` The thick one is ${refuted ? "the counterexample" : "the most extreme trajectory found"}.` : "";
  $("trajectories-note").textContent = `Thin lines are simulated from random starts, and prove nothing.${thick}`;
  $("trajectories-charts").replaceChildren(...variables.flatMap((variable) => chart(titled(variable), time, lines(variable))));
}
