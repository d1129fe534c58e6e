// Numbers, names and units as text.

export const STATUS_NAMES = ["proved", "refuted", "undecided"];

export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export function number(value, digits = 5) {
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  const text = size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded);
  return text.replace(/^-/, "\u2212");
}

/** Enough digits to tell apart values of this size that differ by `step`. */
export function digitsFor(size, step) {
  const needed = Math.ceil(Math.log10(Math.abs(size) / step)) + 2;
  return Number.isFinite(needed) ? Math.min(Math.max(needed, 4), 17) : 6;
}

export const titled = (variable) => (variable.unit ? `${variable.name} (${variable.unit})` : variable.name);

export function value(problem, name, x) {
  const label = Object.hasOwn(problem.labels, name) ? problem.labels[name][x] : undefined;
  const unit = problem.state.find((variable) => variable.name === name)?.unit;
  return label ?? (x === null ? "undefined" : `${number(x, 6)}${unit ? ` ${unit}` : ""}`);
}

export const assignments = (problem, values) =>
  Object.entries(values).map(([name, x]) => `${name}\u00a0=\u00a0${value(problem, name, x)}`).join(", ");

export function range(variable, low, high) {
  const digits = digitsFor(Math.max(Math.abs(low), Math.abs(high)), high - low);
  return `${number(low, digits)} to ${number(high, digits)} ${variable.unit}`.trim();
}

/** A point in the service's notation, and back. */
export const pointText = (point) => Object.entries(point).map((pair) => pair.join("=")).join(",");

export function parsePoint(text) {
  const pairs = text.split(",").map((pair) => pair.split("=")).map(([name, x]) => [name, parseFloat(x)]);
  return Object.fromEntries(pairs.filter(([, x]) => Number.isFinite(x)));
}
