// The OpenAPI document as a page. FastAPI's own page would load its scripts from another site.

import { $, html } from "./dom.js";

const spec = await (await fetch("openapi.json")).json();
const resolved = (schema) => (schema.$ref ? spec.components.schemas[schema.$ref.split("/").pop()] : schema);

function typeOf(schema) {
  if (schema.$ref) return resolved(schema).title;
  if (schema.anyOf) return schema.anyOf.map(typeOf).join(" or ");
  if (schema.enum) return schema.enum.join(" | ");
  if (schema.items) return `[${typeOf(schema.items)}]`;
  if (schema.additionalProperties?.type) return `{name: ${typeOf(schema.additionalProperties)}}`;
  return schema.format === "binary" ? "file" : (schema.type ?? "any");
}

function table(title, fields) {
  const row = ({ name, schema, required }) => {
    const usual = (schema.default ?? null) === null ? "" : ` Default: ${JSON.stringify(schema.default)}.`;
    const cells = [html("code", {}, name), typeOf(schema), `${required ? "Required. " : ""}${schema.description ?? ""}${usual}`];
    return html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));
  };
  return html("div", {}, html("h2", {}, title), html("table", {}, ...fields.map(row)));
}

function fieldsOf(schema, isRequest) {
  const { properties = {}, required = [] } = resolved(schema.items ?? schema);
  return Object.entries(properties).map(([name, item]) => ({ name, schema: item, required: isRequest && required.includes(name) }));
}

const bodies = (title, content = {}, isRequest = false) =>
  Object.entries(content).filter(([, { schema }], i) => schema || !i).map(([type, { schema = {} }]) =>
    table(`${title}: ${type}${schema.items ? ", a list" : ""}`, fieldsOf(schema, isRequest)));

function route(path, method, operation) {
  const [summary, ...more] = operation.description.split("\n\n");
  const [status, success] = Object.entries(operation.responses)[0];
  return html(
    "details",
    {},
    html("summary", {}, html("code", {}, `${method.toUpperCase()} ${path}`), summary),
    html("p", {}, more.join(" ")),
    ...(operation.parameters ? [table("Parameters", operation.parameters)] : []),
    ...bodies("Body", operation.requestBody?.content, true),
    ...bodies(`Reply ${status}`, success.content),
  );
}

$("about").textContent = spec.info.description;
for (const [path, methods] of Object.entries(spec.paths)) {
  $("routes").append(...Object.entries(methods).map(([method, operation]) => route(path, method, operation)));
}
