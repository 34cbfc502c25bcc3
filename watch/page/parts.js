// Elements and figures. Every string goes in as text, so a name can never become markup.

const byId = (id) => document.getElementById(id);
const UNKNOWN = "unknown";
const COLOURS = 8;
const PREFIXES = [[1e9, "G"], [1e6, "M"], [1e3, "k"], [1, ""], [1e-3, "m"], [1e-6, "µ"]];

// `colour` among the attributes gives the element a node's colour.
function fill(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (value === null || value === undefined || value === false) continue;
    if (key === "colour") element.style.setProperty("--own", value);
    else element.setAttribute(key, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const empty = (text) => html("p", { class: "empty" }, text);

function put(id, ...children) {
  byId(id).replaceChildren(...children.flat(Infinity).filter(Boolean));
}

// A button that was replaced under the user's finger would lose the click, and a list its scroll position.
const drawnFrom = new Map();
function putIfChanged(id, data, make) {
  const key = JSON.stringify(data);
  if (drawnFrom.get(id) !== key) put(id, make());
  drawnFrom.set(id, key);
}

function quantity(value, unit) {
  if (value === null || value === undefined) return UNKNOWN;
  if (value === 0) return `0\u00a0${unit}`;
  const rounded = Number(value.toPrecision(3));
  const prefixes = unit === "s" ? PREFIXES.slice(3) : PREFIXES;
  const [scale, prefix] = prefixes.find(([scale]) => Math.abs(rounded) >= scale) ?? prefixes.at(-1);
  return `${Number((rounded / scale).toPrecision(3))}\u00a0${prefix}${unit}`;
}

function duration(seconds) {
  if (seconds < 120) return `${Math.round(Math.max(seconds, 0))}\u00a0s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)}\u00a0min` : `${(seconds / 3600).toFixed(1)}\u00a0h`;
}

// The watched mobile is always the first colour, so that many other mobiles do not use up the servers'.
function colourOf(state, name) {
  if (name === state.mobile) return "var(--node0)";
  const index = state.nodes.filter((node) => node.tier !== "mobile").findIndex((node) => node.name === name);
  return index < 0 ? "var(--dim)" : `var(--node${1 + (index % (COLOURS - 1))})`;
}

const named = (state, name) => html("span", { class: "name", colour: colourOf(state, name) }, name);
const joined = (parts, between) => parts.flatMap((part, index) => (index ? [between, part] : [part]));
