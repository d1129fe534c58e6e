// The list of runs, and the form that starts one.

import { get, post } from "./api.js";
import { $, coalesced, complain, html, option } from "./dom.js";
import { view, viewHash } from "./state.js";
import { number } from "./words.js";

const [FILES, SAVED] = ["/files", "/saved"];
const POLL_MILLISECONDS = 3000;
let problems = [];
let listed = "";

export const isUnfinished = (record) => record.status === "queued" || record.status === "running";
export const standing = (record) => record.result?.verdict ?? record.status;

export function open(run, choices = {}) {
  location.hash = viewHash({ ...choices, run });
}

/** The parameters that differ from a built-in problem's own; or all, for any other problem. */
export function settings(record) {
  const usual = problems.find((problem) => problem.key === record.problem)?.parameters ?? {};
  const changed = Object.entries(record.parameters).filter(([name, value]) => usual[name] !== value);
  return changed.map(([name, value]) => `${name}\u00a0=\u00a0${number(value)}`);
}

function listItem(record) {
  const started = new Date(record.created * 1000).toLocaleString([], { dateStyle: "short", timeStyle: "short" });
  const origin = { refinement: ["refined"], upload: ["from a file"] }[record.origin] ?? [];
  const attributes = { "data-run": record.id, "aria-current": record.id === view.run, click: () => open(record.id) };
  const parts = [
    html("span", {}, record.problem),
    html("span", { class: `badge ${standing(record)}` }, standing(record)),
    html("small", {}, [...settings(record).slice(0, 4), ...origin].join(", ")),
    html("small", {}, started),
  ];
  return html("li", {}, html("button", attributes, ...parts));
}

export const listRuns = coalesced(async () => {
  const records = await get("runs", { witness: false });
  const now = JSON.stringify([view.run, records.map((record) => [record.id, record.status])]);
  if (now === listed) return;
  listed = now;
  const focused = document.activeElement.dataset.run;
  $("runs").replaceChildren(...records.map(listItem));
  [...$("runs").querySelectorAll("button")].find((button) => button.dataset.run === focused)?.focus();
});

function showFields() {
  const key = $("problem").value;
  const { parameters = {}, needs_network: needsAgent = false } = problems.find((problem) => problem.key === key) ?? {};
  const field = ([name, value]) =>
    html("label", { class: "row" }, name, html("input", { name, value, type: "number", step: "any", required: "" }));
  $("parameters").replaceChildren(...Object.entries(parameters).map(field));
  $("own").hidden = !($("problem-file").required = key === FILES);
  $("files").hidden = !($("network-files").required = needsAgent) && key !== FILES;
  $("network-words").textContent = needsAgent ? "Agent's zip, or a network" : "Agent, or networks in name order";
  $("saved").hidden = !($("run-file").required = key === SAVED);
  $("options").hidden = key === SAVED;
  $("submit").textContent = key === SAVED ? "Upload and check" : "Start";
}

function changedIn(id) {
  const inputs = [...$(id).querySelectorAll("input")].filter((input) => input.value !== input.defaultValue);
  const lists = [...$(id).querySelectorAll("select")].filter((list) => list.selectedIndex > 0);
  return Object.fromEntries([...inputs, ...lists].map((field) => [field.name, field.valueAsNumber ?? field.value]));
}

function submit() {
  const problem = $("problem").value;
  if (problem === SAVED) return post("runs/upload", $("run-file").files[0]);
  if ($("files").hidden) return post("runs", { problem, set: changedIn("parameters"), ...changedIn("options") });
  const form = new FormData();
  form.append("problem", problem === FILES ? $("problem-file").files[0] : problem);
  for (const pair of Object.entries(changedIn("parameters"))) form.append("set", pair.join("="));
  const statistics = $("statistics-file").files[0] ?? ($("no-statistics").checked ? "none" : null);
  if (statistics) form.append("vecnormalize", statistics);
  const byName = (a, b) => a.name.localeCompare(b.name, "en", { numeric: true });
  for (const file of [...$("network-files").files].sort(byName)) form.append("network", file);
  for (const [name, value] of Object.entries(changedIn("options"))) form.append(name, value);
  return post("runs", form);
}

export async function setUpRuns() {
  problems = await get("problems");
  const own = [option(FILES, "Your files\u2026"), option(SAVED, "A saved run\u2026")];
  $("problem").replaceChildren(...problems.map((problem) => option(problem.key)), ...own);
  $("problem").addEventListener("change", showFields);
  $("start").addEventListener("submit", (event) => {
    event.preventDefault();
    submit().then((record) => open(record.id), complain);
  });
  showFields();
  setInterval(() => document.hidden || listRuns(), POLL_MILLISECONDS);
}
