// Turns the service's views into pictures. A view lists only the cells that hold a pixel's centre, so the work
// depends on the size of the screen and not on the size of the run.

import { BLACK, BLOCKING, NEUTRAL, PROVED, REACHABLE, WHITE, actionColour, pale, pixel, ramp } from "./colours.js";

export const BAD = 1;
export const GOAL = 2;
const SEVERAL = 255;
const SAMPLED = 0; // No pixel of a cell is transparent, so this can stand for "ask the samples".
const OUTLINED = 4; // A side shorter than this many pixels would be all outline.
const RAMP = Uint32Array.from({ length: 256 }, (_, i) => pixel(ramp(i / 255)));
const [OPAQUE, GREEN, DIM_GREEN] = [pixel(BLACK), pixel([0, 255, 0], 0), pixel([0, 80, 0], 0)];
const GREY = pixel(NEUTRAL);

function onRamp(value, [low, high]) {
  if (Number.isNaN(value)) return GREY;
  return RAMP[Math.min(Math.max(Math.round((255 * (value - low)) / (high - low || 1)), 0), 255)];
}

/** A pixel moved 1/2, 1/4, 1/8 or 1/16 of the way to black or white, on all its channels at once. */
const part = (colour, shift) => (colour >>> shift) & (0x01010101 * (255 >> shift));
const darker = (colour, shift) => (colour - part(colour, shift)) | OPAQUE;
const lighter = (colour, shift) => (colour + part(~colour, shift)) | OPAQUE;
const isDark = (colour) => (colour & GREEN) >>> 0 < DIM_GREEN;
const contrasted = (colour, shift) => (isDark(colour) ? lighter(colour, shift) : darker(colour, shift));

function cellColours(data, colouring, problem) {
  const solid = problem.outputs.map((_, i) => pixel(actionColour(i, problem.outputs.length)));
  const [proved, blocking] = [pixel(PROVED), pixel(BLOCKING)];
  return {
    action(i) {
      if (problem.control === "none" || data.ends) return GREY;
      return problem.control === "continuous" || data.action[i] === SEVERAL ? SAMPLED : solid[data.action[i]];
    },
    size: (i) => onRamp(data.size[i], data.size_range),
    steps: (i) => (data.label[i] < 0 ? GREY : onRamp(data.label[i], [0, data.most_steps])),
    proof: (i) => (data.label[i] >= 0 ? proved : data.blocking[i] ? blocking : GREY),
  }[colouring];
}

function sampleColours(data, problem) {
  if (problem.control === "continuous") return (k) => onRamp(data.control[k], data.control_range);
  const colours = problem.outputs.map((_, i) => pixel(actionColour(i, problem.outputs.length)));
  return (k) => colours[data.control[k]] ?? GREY;
}

export function canvasOf(pixels, width, height) {
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(pixels.buffer), width), 0, 0);
  return canvas;
}

/** The cells, coloured, with the place of each pixel's cell in the view's arrays. */
export function cellLayer(data, colouring, problem) {
  const { width, height, boxes, pitch, region } = data;
  const pixels = new Uint32Array(width * height);
  const index = new Int32Array(width * height).fill(-1);
  const [ofCell, ofSample] = [cellColours(data, colouring, problem), sampleColours(data, problem)];
  const columns = Math.ceil(width / pitch);
  // Where colour is no scale, cells too fine to outline are shaded, as their outlines would look from afar.
  const flat = colouring === "proof" || (colouring === "action" && problem.control !== "continuous");
  const slanted = data.kind === "frames"; // Its boxes are runs of pixels in a row, and not whole cells.
  for (let i = 0; i < data.id.length; i++) {
    const [left, right, bottom, top] = [boxes[4 * i], boxes[4 * i + 1], boxes[4 * i + 2], boxes[4 * i + 3]];
    const own = ofCell(i);
    const [wide, tall] = [right - left >= OUTLINED, top - bottom >= OUTLINED];
    const striped = own === SAMPLED && problem.control === "choice";
    for (let y = bottom; y < top; y++) {
      const row = (height - 1 - y) * width;
      const samples = Math.floor(y / pitch) * columns;
      for (let x = left; x < right; x++) {
        const k = samples + Math.floor(x / pitch);
        let colour = own === SAMPLED ? ofSample(k) : own;
        // A label speaks of the steps from a cell, so a cell can have one and yet be bad.
        if (region[k] === BAD && (colouring === "proof" || colouring === "steps")) colour = GREY;
        if (striped && (x + 3 * y) % 4 === 0) colour = lighter(lighter(colour, 1), 2);
        const edge = slanted
          ? x === left || (y > 0 && data.id[index[row + width + x]] !== data.id[i])
          : (wide && x === left) || (tall && y === bottom);
        if (edge) colour = contrasted(colour, flat ? 2 : 3);
        else if (flat && !slanted && !(wide && tall)) colour = contrasted(colour, wide || tall ? 4 : 3);
        const hatch = region[k] === BAD && ((x + y) % 8 === 0 || (x + 7 * y) % 8 === 0);
        if (hatch || (region[k] === GOAL && x % 6 < 2 && y % 6 < 2)) colour = contrasted(colour, 1);
        pixels[row + x] = colour;
        index[row + x] = i;
      }
    }
  }
  return { data, colouring, index, window: data.window, canvas: canvasOf(pixels, width, height) };
}

/** A reachable set over a veil: strong where it is in this mode and slice, and faint where it is in others. */
export function setLayer(data) {
  const { width, height, here, anywhere } = data;
  const [strong, faint, veil] = [pixel(REACHABLE, 240), pixel(pale(REACHABLE), 240), pixel(WHITE, 190)];
  const pixels = new Uint32Array(width * height);
  for (let y = 0, k = 0; y < height; y++) {
    for (let x = 0, at = (height - 1 - y) * width; x < width; x++, k++) {
      const bit = 128 >> (k & 7);
      pixels[at + x] = here[k >> 3] & bit ? strong : anywhere[k >> 3] & bit ? faint : veil;
    }
  }
  return { data, window: data.window, canvas: canvasOf(pixels, width, height) };
}

/** The place in a layer's arrays of the cell at a point, or -1. */
export function cellAt(layer, x, y) {
  const { width, height, window: [left, right, bottom, top] } = layer.data;
  const column = Math.floor(((x - left) / (right - left)) * width);
  const row = Math.floor(((top - y) / (top - bottom)) * height);
  return column >= 0 && column < width && row >= 0 && row < height ? layer.index[row * width + column] : -1;
}
