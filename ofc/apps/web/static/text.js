// Elements and figures. All text goes through `append`, so a name can never become markup.

export function el(tag, classes, ...children) {
  const element = document.createElement(tag);
  if (classes) element.className = classes;
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

// Only what has changed is replaced, so that a selection or a screen reader is not disturbed.
export function fill(element, ...children) {
  const same = (child, index) => child.isEqualNode(element.childNodes[index]);
  if (children.length !== element.childNodes.length || !children.every(same)) {
    element.replaceChildren(...children);
  }
}

// A header that starts with ">" marks a column of figures.
export function table(headers, rows) {
  const align = (index) => (headers[index]?.startsWith(">") ? "n" : "");
  const head = headers.map((text, index) => el("th", align(index), text.replace(/^>/, "")));
  const cells = (row) => row.map((cell, index) => el("td", align(index), ...[cell].flat()));
  const body = rows.map((row) => el("tr", "", ...cells(row)));
  return el("table", "", head.length && el("tr", "", ...head) || null, ...body);
}

const digits = (value) => String(Number(value.toPrecision(3)));
const known = (format) => (value) => (value == null ? "–" : format(value));

export function scaled(value, unit = "") {
  const power = Math.min(Math.max(Math.floor(Math.log10(digits(value)) / 3), 0), 4);
  return `${digits(value / 1000 ** power)}${unit && " "}${["", "k", "M", "G", "T"][power]}${unit}`;
}

export const rate = known((bps) => scaled(Math.round(bps), "bit/s"));
export const size = known((bytes) => scaled(bytes, "B"));
export const delay = known((ms) => `${ms.toFixed(ms < 10 ? 1 : 0)} ms`);
export const percent = known((part) => `${Number((100 * part).toFixed(part < 0.1 ? 1 : 0))}%`);

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [length, unit] = units.find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit}`;
}

// "van>hub:lte" has the tail "van", the head "hub" and the name "lte".
export function ends(label) {
  const [, tail, head, name] = label.match(/^([^>]*)>([^:]*):?(.*)$/s);
  return { tail, head, name };
}

export function title({ link, is_direct }) {
  const { head, name } = ends(link);
  return `${is_direct ? "direct link" : name || "line"} to ${head}`;
}

export function condition(link) {
  if (["waiting", "invited"].includes(link.state)) return { tone: "idle", word: link.state };
  if (link.state !== "up") return { tone: "bad", word: link.state.replaceAll("_", " ") };
  if (link.is_lossy) return { tone: "warn", word: "losing packets" };
  if (link.carrying === false) return { tone: "idle", word: link.standby ? "standing by" : "not in use" };
  return { tone: "good", word: "up" };
}
