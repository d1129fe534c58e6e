// Elements are only ever built here, from text nodes, so no name in a problem can become markup.

export const $ = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const option = (value, text = value) => html("option", { value }, String(text));

export const facts = (rows) =>
  html("dl", {}, ...rows.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, String(value))]));

export function complain(error) {
  $("alert-text").textContent = error?.message ?? "";
  $("alert").hidden = !error;
}

/** Wraps work so that one call runs at a time, and calls made meanwhile become one more. */
export function coalesced(work) {
  let running = null;
  let again = false;
  return () => {
    again = true;
    running ??= (async () => {
      await null;
      while (again) {
        again = false;
        await work().catch(complain);
      }
      running = null;
    })();
    return running;
  };
}
