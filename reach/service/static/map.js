// Keeps the map's pictures in step with the view. The whole domain lies underneath, so a pan never shows a gap.

import { get, getArrays, runPath } from "./api.js";
import { $, coalesced } from "./dom.js";
import { cellAt, cellLayer, setLayer } from "./layers.js";
import { showLegend } from "./legend.js";
import { marks, sliceValue } from "./marks.js";
import { showSlice } from "./panels.js";
import { pipeLayer, pipeMarks, startLayer } from "./pipes.js";
import { Plot } from "./plot.js";
import { axes, hasPipes, saveView, shown, showsPipe, view } from "./state.js";
import { STATUS_NAMES, count, digitsFor, number, pointText } from "./words.js";

const SETTLE_MILLISECONDS = 90;
let layers = {};
let kept = null; // The discrete variable that was last chosen, which the others have to fit.
let follow = false;
let timer = null;

export const handlers = { pick() {}, layOut() {} };

export const plot = new Plot({
  move() {
    view.window = plot.isHome ? null : plot.window;
    saveView();
    $("readout").textContent = "";
    $("plot").ariaBusy = true;
    clearTimeout(timer);
    timer = setTimeout(() => {
      timer = null;
      refresh();
    }, SETTLE_MILLISECONDS);
  },
  pick: (x, y) => layers.whole && !showsPipe() && handlers.pick(pointAt(x, y)),
  hover: (x, y) => ($("readout").textContent = x === undefined || !layers.whole ? "" : readout(x, y)),
  draw: () => ({
    layers: [layers.whole, layers.detail, view.t !== null && layers.set].filter(Boolean),
    marks: !layers.whole ? [] : layers.whole.data.runs ? pipeMarks(plot, layers.whole.data) : marks(plot),
  }),
});

/** The whole state at a place on the map. */
function pointAt(x, y) {
  const { state, discrete } = shown.problem;
  const coordinate = (v) => Math.min(Math.max([x, y][axes().indexOf(v)] ?? sliceValue(v), v.lower), v.upper);
  const mode = discrete.map(({ name }) => [name, layers.whole.data.mode[name]]);
  return Object.fromEntries([...state.map((v) => [v.name, coordinate(v)]), ...mode]);
}

function readout(x, y) {
  const step = (side) => (plot.window[2 * side + 1] - plot.window[2 * side]) / 100;
  const coordinate = (v, side) => v && `${v.name} = ${number([x, y][side], digitsFor([x, y][side], step(side)))} ${v.unit}`;
  const layer = layers.detail ?? layers.whole;
  const i = layer.index ? cellAt(layer, x, y) : -1;
  const { id, label, labels, status } = layer.data;
  const cell = i < 0 ? [] : [`cell ${id[i]}`, STATUS_NAMES[status?.[i]], labels === "ranks" && label[i] >= 0 && `at most ${count(label[i], "step")}`];
  return [...axes().map(coordinate), ...cell].filter(Boolean).join(" \u00b7 ");
}

function camera(box) {
  const [across, up] = axes();
  if (showsPipe()) return { x: across.name, y: up.name, window: box.join(), ...plot.pixels };
  const sliced = shown.problem.state.filter((v) => v !== across && v !== up).map((v) => [v.name, sliceValue(v)]);
  const mode = shown.problem.discrete.map(({ name }) => [name, view.at[name]]).filter(([, x]) => x !== undefined);
  const at = pointText(Object.fromEntries([...sliced, ...mode]));
  return { x: across.name, y: up?.name, window: box.join(), ...plot.pixels, at };
}

const stamp = (...more) => JSON.stringify([view.run, shown.record.status, shown.record.progress?.snapshot, ...more]);

/** A view, or null if another run, mode or slice was chosen while it was on its way. */
async function fetched(path, box, more) {
  const identity = () => shown.problem && JSON.stringify([view.run, camera(plot.home)]);
  const before = identity();
  const data = await getArrays(runPath(view.run, path), { ...camera(box), keep: kept, ...more }).catch((error) => {
    if (error.status !== 409 && before === identity()) throw error; // 409: there is no snapshot just now.
  });
  if (!data || before !== identity()) return null;
  if (shown.record.result || kept) Object.assign(view.at, data.mode);
  return data;
}

/** Learns what kind of evidence the run has. That can change while its methods take turns. */
async function scene() {
  const [{ run }, { status }] = [view, shown.record];
  if (shown.scene?.status === status) return;
  const found = await get(runPath(run, "/view/summary")).catch((error) => {
    if (error.status !== 409 && view.run === run) throw error;
  });
  if (!found || view.run !== run || !shown.problem) return;
  const isNew = found.kind !== (shown.scene?.kind ?? "cells") || Boolean(found.columns || found.ranges);
  shown.scene = { ...found, status };
  if (isNew) handlers.layOut();
}

async function pipe(name, box) {
  const marked = { step: view.t, cell: shown.picked?.cell.id };
  const [age, before] = [stamp(camera(box), marked), layers];
  if (layers[name]?.stamp === age) return;
  const data = await getArrays(runPath(view.run, "/view/pipe"), { ...camera(box), ...marked });
  if (layers !== before) return;
  layers[name] = { ...pipeLayer(data), stamp: age };
  if (name === "whole") delete layers.detail;
  shown.setSize = 1;
  $("set-text").textContent = marked.step === null ? "" : `step ${marked.step}`;
}

async function cells(name, box) {
  if (showsPipe()) return pipe(name, box);
  const colouring = view.colour;
  if (layers[name]?.stamp !== stamp(camera(box))) {
    const age = stamp();
    const data = await fetched("/view", box);
    if (!data) return;
    if (data.kind !== shown.scene?.kind) {
      if (shown.scene) shown.scene.status = null;
      refresh();
      return;
    }
    const layer = hasPipes() ? startLayer(data) : cellLayer(data, colouring, shown.problem);
    layers[name] = { ...layer, stamp: age === stamp() && stamp(camera(box)) };
    if (name === "whole") delete layers.detail;
  } else if (!hasPipes() && layers[name].colouring !== colouring) {
    Object.assign(layers[name], cellLayer(layers[name].data, colouring, shown.problem));
  }
}

async function reachable() {
  const [step, box] = [view.t, plot.window];
  if (layers.set?.stamp === stamp(camera(box), step)) return;
  const data = await fetched("/view/reachable", box, { step, follow });
  if (!data) return;
  layers.set = { ...setLayer(data), stamp: stamp(camera(box), step) };
  shown.setSize = data.cells;
  $("set-text").textContent = `step ${step}: ${count(data.cells, "cell")}`;
}

export const refresh = coalesced(async () => {
  const ready = () => shown.problem && (shown.record.result || (shown.record.status === "running" && shown.record.progress));
  if (!ready()) return;
  $("plot").ariaBusy = true;
  await scene();
  if (!ready() || !shown.scene || view.tab) return;
  if (view.t !== null && shown.record.result && !hasPipes()) await reachable();
  if (ready()) await cells("whole", plot.home);
  if (plot.isHome) delete layers.detail;
  else if (ready()) await cells("detail", plot.window);
  if (!ready() || !layers.whole) return;
  showLegend(layers.whole);
  if (!showsPipe()) showSlice(layers.whole.data, (name, x) => moveSlice({ [name]: x }, name));
  plot.draw();
  saveView();
  $("plot").ariaBusy = timer !== null;
});

export function moveSlice(values, keep = null) {
  Object.assign(view.at, layers.whole?.data.mode, values);
  [kept, follow] = [keep, false];
  return refresh();
}

/** Shows the set at a step, in the nearest mode that it reaches. */
export function showSet(step) {
  [view.t, kept, follow] = [step, null, true];
  return refresh();
}

export function resetMap() {
  [layers, kept, follow] = [{}, null, false];
  plot.draw();
}
