// The map: axes, panning and zooming. A frame only moves pictures that exist; sharper ones arrive behind it.

import { $, svg } from "./dom.js";
import { digitsFor, number, titled } from "./words.js";

const MARGIN = { left: 78, right: 14, top: 8, bottom: 44 };
const MAX_PIXELS = 4096;
const DEEPEST = 2 ** -42; // Past this share of the domain, floats no longer tell pixels apart.
const DRAG_PIXELS = 4;

export function ticks(low, high, wanted) {
  const rough = (high - low) / Math.max(wanted, 2);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.8);
  const digits = digitsFor(Math.max(Math.abs(low), Math.abs(high)), step);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, i) => (first + i) * step).map((at) => [at, number(at, digits)]);
}

function extent(variable) {
  if (!variable) return [0, 1];
  const pad = variable.lower < variable.upper ? 0 : Math.max(Math.abs(variable.lower), 1) / 2;
  return [variable.lower - pad, variable.upper + pad];
}

/** An interval moved, and if need be resized, to lie within another. */
function within([low, high], [least, most]) {
  const narrowest = Math.max(most - least, Math.abs(least), Math.abs(most)) * DEEPEST;
  if (low >= least && high <= most && high - low >= narrowest) return [low, high];
  const span = Math.max(high - low, narrowest);
  if (span >= most - least) return [least, most];
  const start = Math.min(Math.max((low + high - span) / 2, least), most - span);
  return [start, start + span];
}

export class Plot {
  /** `on` holds the handlers: move, pick(x, y), hover(x, y) and draw, which returns the layers and the marks. */
  constructor(on) {
    this.on = on;
    this.window = this.home = [0, 1, 0, 1];
    this.width = this.height = 1;
    new ResizeObserver(() => this.variables && this.measure() && on.move()).observe($("plot"));
    this.listen($("canvas"));
  }

  setAxes(variables, box) {
    this.variables = variables;
    this.home = variables.flatMap(extent);
    this.window = this.fitted(box ?? this.home);
    this.measure();
  }

  measure() {
    const width = $("plot").clientWidth - MARGIN.left - MARGIN.right;
    const height = $("plot").clientHeight - MARGIN.top - MARGIN.bottom;
    if (width <= 0 || height <= 0) return false;
    Object.assign(this, { width, height });
    const place = { left: `${MARGIN.left}px`, top: `${MARGIN.top}px`, width: `${width}px`, height: `${height}px` };
    for (const id of ["canvas", "marks"]) Object.assign($(id).style, place);
    this.draw();
    return true;
  }

  get pixels() {
    const scale = Math.min(devicePixelRatio, 2, MAX_PIXELS / Math.max(this.width, this.height));
    return { width: Math.ceil(this.width * scale - 0.5) || 1, height: Math.ceil(this.height * scale - 0.5) || 1 };
  }

  get isHome() {
    return this.window.every((end, i) => end === this.home[i]);
  }

  screenX = (x) => ((x - this.window[0]) / (this.window[1] - this.window[0])) * this.width;
  screenY = (y) => ((this.window[3] - y) / (this.window[3] - this.window[2])) * this.height;

  pointAt(across, down) {
    const [left, right, bottom, top] = this.window;
    return [left + (across / this.width) * (right - left), top - (down / this.height) * (top - bottom)];
  }

  fitted(box) {
    const up = this.variables[1] ? within(box.slice(2), this.home.slice(2)) : [0, 1];
    return [...within(box.slice(0, 2), this.home.slice(0, 2)), ...up];
  }

  show(box) {
    this.window = this.fitted(box);
    this.draw();
    this.on.move();
  }

  pan(across, down) {
    const [left, top] = this.pointAt(across, down);
    const [right, bottom] = this.pointAt(this.width + across, this.height + down);
    this.show([left, right, bottom, top]);
  }

  zoom(factor, across = this.width / 2, down = this.height / 2) {
    const centre = this.pointAt(across, down);
    this.show(this.window.map((end, i) => centre[i >> 1] + (end - centre[i >> 1]) / factor));
  }

  draw() {
    if (!this.variables) return;
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      const { layers, marks } = this.on.draw();
      this.paint(layers);
      $("marks").replaceChildren(...marks);
      $("ticks").replaceChildren(this.axes());
    });
  }

  paint(layers) {
    const canvas = $("canvas");
    const { width, height } = this.pixels;
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const context = canvas.getContext("2d");
    context.imageSmoothingEnabled = false;
    context.clearRect(0, 0, width, height);
    // Only the part that both windows hold is drawn: a whole picture, magnified a billion times, would fail.
    const part = (box, [left, right, bottom, top], size) => [
      ((box[0] - left) / (right - left)) * size.width,
      ((top - box[3]) / (top - bottom)) * size.height,
      ((box[1] - box[0]) / (right - left)) * size.width,
      ((box[3] - box[2]) / (top - bottom)) * size.height,
    ];
    for (const layer of layers) {
      const both = this.window.map((end, i) => (i % 2 ? Math.min : Math.max)(end, layer.window[i]));
      if (both[0] >= both[1] || both[2] >= both[3]) continue;
      context.drawImage(layer.canvas, ...part(both, layer.window, layer.canvas), ...part(both, this.window, canvas));
    }
  }

  axes() {
    const { width, height, variables: [across, up], window: [left, right, bottom, top] } = this;
    const text = (words, x, y, anchor, more) => svg("text", { x, y, "text-anchor": anchor, ...more }, words);
    const parts = [text(titled(across), width / 2, height + 38, "middle", { class: "title" })];
    let lines = `M-.5 -.5h${width + 1}v${height + 1}H-.5z`;
    const longest = Math.max(...ticks(left, right, width / 90).map(([, words]) => words.length));
    for (const [at, words] of ticks(left, right, width / Math.max(90, 13 * longest))) {
      lines += `M${this.screenX(at)} ${height}v5`;
      parts.push(text(words, this.screenX(at), height + 19, this.screenX(at) > width - 8 ? "end" : "middle"));
    }
    if (up) {
      parts.push(text(titled(up), -height / 2, 14 - MARGIN.left, "middle", { class: "title", transform: "rotate(-90)" }));
      for (const [at, words] of ticks(bottom, top, height / 70)) {
        const y = this.screenY(at);
        lines += `M0 ${y}h-5`;
        const turned = { transform: `translate(-10 ${y}) rotate(-90)` }; // Deep zooms need many digits.
        if (words.length <= 8) parts.push(text(words, -8, y + 4, "end"));
        else if (!parts.at(-1).hasAttribute("data-turned") || parts.at(-1).dataset.turned - y > 130) {
          parts.push(text(words, 0, 0, "middle", { ...turned, "data-turned": y }));
        }
      }
    }
    const centre = svg("path", { class: "centre", d: `M${width / 2 - 9} ${height / 2}h18m-9 -9v18` });
    return svg("g", { transform: `translate(${MARGIN.left} ${MARGIN.top})` }, svg("path", { d: lines }), centre, ...parts);
  }

  listen(canvas) {
    const pointers = new Map();
    let travelled = 0;
    const place = (event) => {
      const { left, top } = canvas.getBoundingClientRect();
      return [event.clientX - left, event.clientY - top];
    };
    canvas.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      canvas.setPointerCapture(event.pointerId);
      travelled = pointers.size ? Infinity : 0;
      pointers.set(event.pointerId, place(event));
    });
    canvas.addEventListener("pointermove", (event) => {
      const [now, before] = [place(event), pointers.get(event.pointerId)];
      if (!before) return this.on.hover(...this.pointAt(...now));
      const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
      const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
      travelled += apart(now, before);
      pointers.set(event.pointerId, now);
      if (other) this.zoom((apart(now, other) + 1) / (apart(before, other) + 1), ...other);
      else if (travelled > DRAG_PIXELS) this.pan(before[0] - now[0], before[1] - now[1]);
    });
    canvas.addEventListener("pointerup", (event) => {
      if (pointers.delete(event.pointerId) && travelled <= DRAG_PIXELS) this.on.pick(...this.pointAt(...place(event)));
    });
    canvas.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
    canvas.addEventListener("pointerleave", () => this.on.hover());
    const wheel = (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.zoom(2 ** (-Math.min(Math.max(pixels, -500), 500) / 250), ...place(event));
    };
    canvas.addEventListener("wheel", wheel, { passive: false });
  }
}
