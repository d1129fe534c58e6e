// The explorer: opens the run that the URL names, and ties the controls to the view.

import { events, get, post, request, runPath } from "./api.js";
import { $, complain } from "./dom.js";
import { handlers, moveSlice, plot, refresh, resetMap, showSet } from "./map.js";
import { hull, sliceValue } from "./marks.js";
import { showAxes, showCell, showDownloads, showSummary, showWitness } from "./panels.js";
import { isUnfinished, listRuns, open, setUpRuns } from "./runs.js";
import { TABS, axes, hasPipes, readView, shown, view } from "./state.js";
import { followCheck, showTab, startCheck } from "./tabs.js";
import { pointText } from "./words.js";

const FRAME_MILLISECONDS = 80;
const RETRY_MILLISECONDS = 1000;
const USUAL_STEPS = 100;
let visit = new AbortController();
let playing = null;
let colourIsChosen = false;

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const on = (id, event, work) => $(id).addEventListener(event, async (happening) => {
  try {
    await work(happening);
  } catch (error) {
    complain(error);
  }
});

async function openRun() {
  visit.abort();
  const { signal } = (visit = new AbortController());
  readView(location.hash);
  colourIsChosen = location.hash.includes("colour=");
  stopPlaying();
  Object.assign(shown, { record: null, problem: null, picked: null, scene: null });
  resetMap();
  complain(null);
  for (const part of document.querySelectorAll("main > section, #side, #checking")) part.hidden = true;
  $("welcome").hidden = false;
  listRuns();
  if (!view.run) return;
  const [record, problem] = await Promise.all([get(runPath(view.run)), get(runPath(view.run, "/problem"))]);
  if (signal.aborted) return;
  Object.assign(shown, { record, problem, domain: problem.state });
  if (view.colour === "steps" && !problem.has_goal) view.colour = "action";
  $("welcome").hidden = true;
  $("summary").hidden = false;
  showTab();
  layOut();
  const watched = isUnfinished(record);
  const modeIsFree = !Object.keys(view.at).length;
  showRecord();
  // The service may restart in between, and then takes the run up again.
  while (!signal.aborted && isUnfinished(shown.record)) {
    await watch(signal).catch((error) => (error.status ? Promise.reject(error) : pause(RETRY_MILLISECONDS)));
  }
  if (signal.aborted || !shown.record.result) return;
  followCheck();
  if (shown.record.result.verdict === "refuted" && (watched || !colourIsChosen)) view.step ??= 0;
  if (view.step !== null) stepWitness(view.step, watched || modeIsFree);
  stepSet(view.t, modeIsFree && view.t !== null);
  await pick(view.cell);
}

/** Sets up the map and its controls for the kind of run, and for what is to be shown of it. */
function layOut() {
  // The cells of a flowpipe run divide its starts, so to the map those are the domain.
  const asStarts = (variable) => ({ ...variable, lower: variable.initial[0], upper: variable.initial[1] });
  const isOpen = shown.domain.some(({ lower, upper }) => lower === null || upper === null);
  const ranges = shown.scene?.ranges;
  const inFrame = (variable, i) => ({ ...variable, lower: ranges[i].domain[0], upper: ranges[i].domain[1], focus: ranges[i].focus });
  shown.problem.state = ranges ? shown.domain.map(inFrame) : hasPipes() || isOpen ? shown.domain.map(asStarts) : shown.domain;
  if (ranges?.[0].focus && !colourIsChosen) view.colour = "proof";
  $("legend-title").textContent = $("legend").textContent = "";
  $("slice").replaceChildren();
  delete $("slice").dataset.layout;
  resetMap();
  showAxes();
  plot.setAxes(axes(), view.window ?? focus());
  if (!shown.scene) return;
  showRecord();
  showDownloads();
  showCell(cellButtons);
}

/** A frame's closed set may be a speck in the domain, so the map starts on it. */
function focus() {
  const around = ([low, high]) => [low - (high - low) / 10, high + (high - low) / 10];
  return axes()[0].focus ? axes().flatMap((variable) => around(variable?.focus ?? [0, 1])) : null;
}

function showAs(show) {
  stopPlaying();
  Object.assign(view, { show, x: null, y: null, window: null });
  layOut();
}

async function watch(signal) {
  for await (const [kind, data] of events(runPath(view.run, "/events"), signal)) {
    if (signal.aborted) return;
    shown.record = kind === "progress" ? { ...shown.record, progress: data } : data;
    if (kind === "status") listRuns();
    showRecord();
  }
  await pause(isUnfinished(shown.record ?? {}) ? RETRY_MILLISECONDS : 0);
}

function showRecord() {
  const { record, problem } = shown;
  const steps = shown.scene?.steps ?? record.result?.steps ?? problem.within ?? (record.result?.witness?.states.length ?? 1) - 1;
  $("step").max = Math.max(steps || USUAL_STEPS, view.t ?? 0);
  showTab();
  showSummary();
  showWitness();
  plot.measure();
  refresh();
}

async function pick(point) {
  const { run } = Object.assign(view, { cell: point });
  const picked = point && (await get(runPath(run, "/successors"), { at: pointText(point) }));
  if (view.run !== run || view.cell !== point) return;
  shown.picked = picked;
  showCell(cellButtons);
  plot.draw();
  refresh();
}

const cellButtons = { zoomTo, goToMode: moveSlice, showPipe: () => showAs(null) };

function zoomTo(boxes) {
  const { lower, upper } = hull(boxes);
  const around = (variable) => {
    const i = shown.problem.state.indexOf(variable);
    const margin = (upper[i] - lower[i]) * 0.25;
    return variable ? [lower[i] - margin, upper[i] + margin] : [0, 1];
  };
  plot.show(axes().flatMap(around));
}

function stepSet(step, follow = true) {
  if (!shown.record?.result) return null;
  view.t = step === null ? null : Math.min(Math.max(step, 0), Number($("step").max));
  $("show-set").checked = step !== null;
  $("step").value = view.t ?? 0;
  if (step === null) $("set-text").textContent = "";
  showDownloads();
  return follow ? showSet(view.t) : refresh();
}

function stopPlaying() {
  playing = null;
  $("play").textContent = "Play";
}

async function togglePlay() {
  if (playing || !shown.record?.result) return stopPlaying();
  const turn = (playing = {});
  const last = Number($("step").max);
  $("play").textContent = "Pause";
  for (let step = view.t === null || view.t >= last || !shown.setSize ? 0 : view.t + 1; playing === turn; step++) {
    await Promise.all([stepSet(step), pause(FRAME_MILLISECONDS)]);
    if (playing === turn && (step >= last || !shown.setSize)) stopPlaying();
  }
}

/** Shows a step of the witness, with the map in that step's mode and slice. */
function stepWitness(step, follow = true) {
  const states = shown.record?.result?.witness?.states;
  view.step = step === null || !states ? null : Math.min(Math.max(step, 0), states.length - 1);
  if (!states) return;
  showWitness();
  plot.draw();
  const offAxes = ([name]) => !axes().some((variable) => variable?.name === name);
  if (view.step === null || !follow || hasPipes()) refresh();
  else moveSlice(Object.fromEntries(Object.entries(states[view.step]).filter(offAxes)));
}

function chooseAxis(side, name) {
  const names = axes().map((variable) => variable.name);
  if (names[1 - side] === name) names.reverse();
  names[side] = name;
  Object.assign(view, { x: names[0], y: names[1], window: null });
  showAxes();
  resetMap();
  plot.setAxes(axes(), focus());
  refresh();
}

async function refine(request) {
  const { colour, show, x, y, window, at } = view;
  open((await post(runPath(view.run, "/refine"), request)).id, { colour, show, x, y, window, at });
}

function visibleRegion() {
  const ends = (variable) => {
    const side = axes().indexOf(variable);
    return side < 0 ? [sliceValue(variable), sliceValue(variable)] : plot.window.slice(2 * side, 2 * side + 2);
  };
  const { state, discrete } = shown.problem;
  const mode = discrete.map(({ name }) => [name, [view.at[name], view.at[name]]]);
  return Object.fromEntries([...state.map((variable) => [variable.name, ends(variable)]), ...mode]);
}

function press(event) {
  const pixels = event.shiftKey ? 4 : 60;
  const after = (step, change) => (step === null ? 0 : step + change);
  const action = {
    ArrowLeft: () => plot.pan(-pixels, 0),
    ArrowRight: () => plot.pan(pixels, 0),
    ArrowUp: () => plot.pan(0, -pixels),
    ArrowDown: () => plot.pan(0, pixels),
    "+": () => plot.zoom(2),
    "=": () => plot.zoom(2),
    "-": () => plot.zoom(0.5),
    0: () => plot.show(plot.home),
    Enter: () => plot.on.pick(...plot.pointAt(plot.width / 2, plot.height / 2)),
    Escape: () => handlers.pick(null),
    " ": togglePlay,
    "[": () => stepSet(after(view.t, -1)),
    "]": () => stepSet(after(view.t, 1)),
    ",": () => stepWitness(after(view.step, -1)),
    ".": () => stepWitness(after(view.step, 1)),
  }[event.key];
  // Some keyboards need AltGr or Option for a bracket.
  if (!action || ((event.ctrlKey || event.metaKey || event.altKey) && !"[]".includes(event.key)) || event.metaKey) return null;
  event.preventDefault();
  return action();
}

handlers.pick = (point) => shown.record?.result && pick(point).catch(complain);
handlers.layOut = layOut;
on("show", "change", ({ target }) => showAs(target.value === "starts" ? "starts" : null));
on("plot", "keydown", press);
on("dismiss", "click", () => complain(null));
on("colour", "change", ({ target }) => {
  [view.colour, colourIsChosen] = [target.value, true];
  refresh();
});
on("x", "change", ({ target }) => chooseAxis(0, target.value));
on("y", "change", ({ target }) => chooseAxis(1, target.value));
on("zoom-in", "click", () => plot.zoom(2));
on("zoom-out", "click", () => plot.zoom(0.5));
on("zoom-home", "click", () => plot.show(plot.home));
on("show-set", "change", ({ target }) => stopPlaying() ?? stepSet(target.checked ? $("step").valueAsNumber : null));
on("step", "input", ({ target }) => stopPlaying() ?? stepSet(target.valueAsNumber));
on("play", "click", togglePlay);
on("show-witness", "change", ({ target }) => stepWitness(target.checked ? 0 : null));
on("witness-step", "input", ({ target }) => stepWitness(target.valueAsNumber));
on("back", "click", () => stepWitness((view.step ?? 1) - 1));
on("forward", "click", () => stepWitness((view.step ?? -1) + 1));
on("refine-cell", "click", () => refine({ cells: [shown.picked.cell.id] }));
on("refine-view", "click", () => refine({ region: visibleRegion() }));
on("refine-gap", "submit", (event) => event.preventDefault() ?? refine({ gap: $("gap").valueAsNumber }));
on("refine-share", "submit", (event) => event.preventDefault() ?? refine({ undecided: $("undecided").valueAsNumber }));
for (const tab of TABS) {
  on(`tab-${tab}`, "click", () => {
    stopPlaying();
    view.tab = tab;
    showRecord();
  });
}
on("check", "click", startCheck);
on("cancel", "click", () => post(runPath(view.run, "/cancel")));
on("remove", "click", async () => {
  if (!confirm("Delete this run and its result?")) return;
  visit.abort();
  await request(runPath(view.run), { method: "DELETE" });
  open(null);
});
addEventListener("hashchange", () => openRun().catch(complain));
await setUpRuns().then(openRun).catch(complain);
