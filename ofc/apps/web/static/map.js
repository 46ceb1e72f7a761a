// Draws the network in columns: this node, its neighbours, their neighbours, and so on.

import { condition, el, ends } from "./text.js";

const WIDTH = 420;
const ROW = 62;
const MOST_IN_COLUMN = 8;
const MEMBER_TONES = { up: "good", down: "bad", cut_off: "bad", no_path: "bad" };

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  element.append(...children);
  return element;
}

const short = (text) => ([...text].length > 14 ? `${[...text].slice(0, 13).join("")}…` : text);

// Where a column is too long, the nodes in trouble are the ones that are drawn.
function columnsOf(node, links, tones) {
  const columns = [];
  const seen = new Set([node]);
  for (let column = [node]; column.length && columns.length < 5;) {
    columns.push(column);
    const heads = links.filter(({ tail }) => column.includes(tail)).map(({ head }) => head);
    column = [...new Set(heads)].filter((head) => !seen.has(head));
    column.forEach((head) => seen.add(head));
    if (column.length > MOST_IN_COLUMN) {
      column.sort((a, b) => (tones.get(b) === "bad") - (tones.get(a) === "bad"));
      column.length = MOST_IN_COLUMN;
    }
  }
  return columns;
}

export function drawNetwork(status, lines) {
  const own = new Map(lines.map((link) => [link.link, condition(link).tone]));
  const labels = new Set([...own.keys(), ...status.network.map((row) => row.link)]);
  const links = [...labels].map((label) => ({ ...ends(label), tone: own.get(label) ?? "idle" }));
  const members = new Map(status.members.map((row) => [row.node, row]));
  const tones = new Map(status.members.map((row) => [row.node, MEMBER_TONES[row.state]]));
  const near = Map.groupBy(lines, (link) => ends(link.link).head);
  near.forEach((each, head) => {
    const states = each.map((link) => condition(link).tone);
    tones.set(head, each.some((link) => link.state === "up") ? "good" : states[0]);
  });

  const columns = columnsOf(status.node, links, tones);
  const height = Math.max(150, ROW * Math.max(...columns.map((column) => column.length)));
  const places = new Map(columns.flatMap((column, across) => column.map((node, down) => {
    const x = columns.length > 1 ? 55 + (across * (WIDTH - 110)) / (columns.length - 1) : WIDTH / 2;
    return [node, { x, y: ((down + 0.5) * height) / column.length - 12, order: across * 100 + down }];
  })));

  const drawn = links.filter(({ tail, head }) => places.get(tail)?.order < places.get(head)?.order);
  const pairs = Map.groupBy(drawn, ({ tail, head }) => `${tail}>${head}`);
  const paths = [];
  const names = [];
  pairs.forEach((parallel) => parallel.forEach(({ tail, head, name, tone }, index) => {
    const [from, to] = [places.get(tail), places.get(head)];
    const bend = (index - (parallel.length - 1) / 2) * Math.min(36, 100 / parallel.length);
    const [x, y] = [(from.x + to.x) / 2, (from.y + to.y) / 2];
    const control = from.x === to.x ? `${x + 70 + bend} ${y}` : `${x} ${y + 2 * bend}`;
    paths.push(svg("path", { class: tone, d: `M${from.x} ${from.y}Q${control} ${to.x} ${to.y}` }));
    if (from.x !== to.x) names.push(svg("text", { class: "aside", x, y: y + bend + 4 }, short(name)));
  }));
  const nodes = [...places].flatMap(([node, { x, y }]) => [
    svg("circle", { class: node === status.node ? "self" : tones.get(node) ?? "idle", cx: x, cy: y, r: 7 }),
    svg("text", { x, y: y + 24 }, short(node)),
    svg("text", { class: "aside", x, y: y + 38 }, short(members.get(node)?.ip.split(" ")[0] ?? "")),
  ]);
  const label = `The network of ${[...places.keys()].join(", ")}`;
  const box = { viewBox: `0 0 ${WIDTH} ${height}`, role: "img", "aria-label": label };
  const left = members.size - places.size;
  const rest = left > 0 ? [el("p", "aside", `${left} more are not drawn. ofcd status lists all.`)] : [];
  return [svg("svg", box, ...paths, ...names, ...nodes), ...rest];
}
