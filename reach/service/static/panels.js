// The words around the map: the verdict, the mode and slice, the picked cell, the witness and the downloads.

import { download, runPath } from "./api.js";
import { $, complain, facts, html, option } from "./dom.js";
import { sliceValue } from "./marks.js";
import { isUnfinished, settings, standing } from "./runs.js";
import { axes, hasPipes, shown, showsPipe, variables, view } from "./state.js";
import { assignments, count, number, range, titled, value } from "./words.js";

const EXPORTS = { csv: "CSV", geojson: "GeoJSON", msgpack: "msgpack", npz: "NumPy", graph: "Graph" };
const MAX_MODES = 12;
const FAILURES = {
  bad: "A step may reach the bad set.",
  domain: "A step may leave the domain.",
  ended: "A trajectory may end short of the goal.",
  undefined: "A step may be undefined.",
};
const ENDINGS = {
  goal: "It is in the goal.",
  bad: "It is in the bad set.",
  between: "It met the bad set during the last step.",
  domain: "It has left the domain.",
  ended: "The trajectory ends here.",
  horizon: "This is the horizon.",
  never: "From here it never reaches the goal.",
  restless: "From here it is outside the set of 'stay' again and again.",
  left: "It is outside the set of 'stay'.",
};

const note = (words) => html("p", { class: "note" }, words);

export function showSummary() {
  const { record, problem } = shown;
  const { result, progress } = record;
  const figures = result ?? progress;
  const parts = settings(record).slice(0, 4);
  if (figures) {
    parts.push(count(figures.cells, "cell"));
    if (figures.steps !== null) parts.push(`at most ${count(figures.steps, "step")}`);
    parts.push(`${number(figures.seconds, 2)} s`);
    if (result?.method) parts.push(`method: ${result.method}`);
    if (result && record.status !== "done") parts.push(record.status === "failed" ? "kept from a failed job" : "cancelled");
  }
  const going = progress
    ? `Round ${progress.round}, ${progress.phase}: ${count(progress.blocking, "cell")} still to be refined.${progress.decided ? " It has a verdict, which Cancel keeps." : ""}`
    : { queued: "Waiting for a worker.", running: "Starting. The first run after installing compiles for a while." }[record.status];
  Object.assign($("verdict"), { className: `badge ${standing(record)}`, textContent: standing(record) });
  $("name").textContent = record.problem;
  $("figures").textContent = parts.join(" \u00b7 ");
  $("claim").textContent = `Claim: ${problem.claim}`;
  $("claim").hidden = Boolean(result?.reason.startsWith(problem.claim));
  $("reason").textContent = [result?.reason, record.error, isUnfinished(record) && going].filter(Boolean).join(" ");
  $("cancel").hidden = !isUnfinished(record);
  const ofStarts = hasPipes() && !showsPipe();
  $("finished").hidden = !result;
  $("sets").hidden = !result || ofStarts;
  $("witness").hidden = !result?.witness || ofStarts;
  $("refine-view").disabled = showsPipe();
  $("refine-share").hidden = !hasPipes() || result?.verdict === "proved";
  $("refine-gap").hidden = !problem.has_goal;
  $("refining").hidden = shown.scene?.kind === "frames" || (Boolean(view.tab) && $("refine-gap").hidden && $("refine-share").hidden);
  document.title = `${record.problem}: ${standing(record)} \u2013 cellreach`;
}

export function showAxes() {
  const [state, hasGoal] = [variables(), shown.problem.has_goal];
  $("axes").hidden = state.length < 3;
  $("colouring").hidden = hasPipes();
  $("showing").hidden = !hasPipes() || !shown.scene.columns;
  $("show").value = view.show ?? "pipe";
  axes().forEach((variable, side) => {
    const select = $(side ? "y" : "x");
    select.replaceChildren(...state.map(({ name }) => option(name)));
    select.value = variable?.name;
  });
  $("colour").querySelector("[value=steps]").disabled = !hasGoal;
  $("colour").value = view.colour;
}

/** A list for each discrete variable that varies, and a number for each continuous one off the axes. */
export function showSlice({ mode, mode_values: modeValues }, onChange) {
  const { problem } = shown;
  const discrete = problem.discrete.filter(({ name }) => modeValues[name].length > 1);
  const sliced = problem.state.filter((variable) => !axes().includes(variable) && (!hasPipes() || variable.lower < variable.upper));
  const layout = JSON.stringify([view.run, modeValues, sliced]);
  const change = ({ target }) => target.reportValidity() && onChange(target.name, Number(target.value));
  const list = ({ name }) => {
    const options = modeValues[name].map((x) => option(x, value(problem, name, x)));
    return html("label", {}, `${name} `, html("select", { name, change }, ...options));
  };
  const field = (variable) => {
    const limits = { min: variable.lower, max: variable.upper, step: "any", required: "" };
    return html("label", {}, `${titled(variable)} `, html("input", { name: variable.name, type: "number", ...limits, change }));
  };
  if ($("slice").dataset.layout !== layout) $("slice").replaceChildren(...discrete.map(list), ...sliced.map(field));
  $("slice").dataset.layout = layout;
  const values = [...discrete.map(({ name }) => mode[name]), ...sliced.map(sliceValue)];
  $("slice").querySelectorAll("select, input").forEach((control, i) => (control.value = values[i]));
}

export function showCell({ zoomTo, goToMode, showPipe }) {
  const { problem, picked } = shown;
  $("refine-cell").disabled = !picked;
  const invitation = hasPipes() ? "Click a cell in the map of the starts to see its pipe." : "Click a cell to see its image and its successors.";
  if (!picked) return $("cell").replaceChildren(note(invitation));
  const { cell, actions, successors } = picked;
  const rows = [
    ["id", cell.id],
    ...problem.state.map((variable, i) => [variable.name, range(variable, cell.lower[i], cell.upper[i])]),
    ...Object.entries(cell.mode).map(([name, x]) => [name, value(problem, name, x)]),
    ["actions", actions.map((action) => assignments(problem, action)).join(problem.control === "continuous" ? " to " : "; ") || "none"],
    picked.status ? ["status", picked.status] : ["successors", count(successors.length, "cell")],
  ];
  const outcomes = [picked.reaches_goal && "A step may reach the goal.", ...picked.failures.map((name) => FAILURES[name])];
  if (picked.steps !== null) rows.push(["to the goal", `at most ${count(picked.steps, "step")}`]);
  if (picked.status) {
    const button = html("button", { id: "show-pipe", click: showPipe }, "Show its pipe");
    return $("cell").replaceChildren(facts(rows), note(`Its pipe ${picked.outcome}.`), ...(showsPipe() ? [] : [button]));
  }
  const modes = [...new Map(successors.map(({ mode }) => [JSON.stringify(mode), mode])).values()];
  const jump = (mode) => {
    const changed = Object.entries(mode).filter(([name, x]) => cell.mode[name] !== x);
    const words = `Go to ${assignments(problem, Object.fromEntries(changed))}`;
    return changed.length ? [html("button", { click: () => goToMode(mode) }, words)] : [];
  };
  $("cell").replaceChildren(
    facts(rows),
    ...outcomes.filter(Boolean).map(note),
    html("button", { id: "zoom-cell", click: () => zoomTo([cell, ...successors]) }, "Zoom to it"),
    ...modes.slice(0, MAX_MODES).flatMap(jump),
  );
}

export function showWitness() {
  const { problem, record } = shown;
  const witness = record.result?.witness;
  $("moment-panel").hidden = !witness || view.step === null || $("witness").hidden;
  if (!witness) return;
  const last = witness.states.length - 1;
  const name = record.result.verdict === "refuted" ? "Counterexample" : "Extreme trajectory";
  $("witness-name").textContent = name;
  $("show-witness").checked = view.step !== null;
  Object.assign($("witness-step"), { max: last, value: view.step ?? 0 });
  $("witness-text").textContent = view.step === null ? count(last, "step") : `step ${view.step} of ${last}`;
  if (view.step === null) return;
  const values = [witness.states, witness.actions, witness.disturbances].flatMap((rows) => Object.entries(rows[view.step] ?? {}));
  const ending = witness.kind === "loop" ? `It is back at step ${witness.loop_start}, and repeats for ever.` : ENDINGS[witness.outcome === "never" && !shown.problem.has_goal ? "restless" : witness.outcome];
  $("moment-title").textContent = `${name}, step ${view.step}`;
  $("moment").replaceChildren(
    facts([...new Map(values)].map(([key, x]) => [key, value(problem, key, x)])),
    note(view.step === last ? (ending ?? "") : ""),
  );
}

export function showDownloads() {
  const click = (event) => download(event).catch(complain);
  const link = (words, rest) => html("a", { href: runPath(view.run, rest), download: "", click }, words);
  const step = view.t === null ? "" : `&step=${view.t}`;
  const fits = (format) => format !== "graph" || !(step || hasPipes());
  const links = Object.entries(EXPORTS).filter(([format]) => fits(format));
  $("downloads").replaceChildren(
    link("Report", "/report"),
    link("Saved run", "/download"),
    ...(hasPipes() ? [link("Pipes", "/export?format=tube")] : []),
    ...links.map(([format, words]) => link(words, `/export?format=${format}${step}`)),
    ...(step ? [note(`The grids hold only the set at step ${view.t}.`)] : []),
  );
}
