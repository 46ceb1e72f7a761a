// Asks for the state each second, and shows it.

import { Charts } from "./charts.js";
import { drawNetwork } from "./map.js";
import { condition, delay, duration, el, fill, percent, rate, size, table, title } from "./text.js";

const OPEN_AT_FIRST = 3;
const MOST_OPEN = 16;
const MOST_ROWS = 15;
const BUSY = 0.1;
const TIMEOUT_MS = 5000;

const byId = (id) => document.getElementById(id);
const sum = (rows, key) => rows.reduce((soFar, row) => soFar + (row[key] ?? 0), 0);
const list = (items, most = 4) => new Intl.ListFormat("en-GB").format(
  items.length > most ? [...items.slice(0, most - 1), `${items.length - most + 1} more`] : items,
);
const sentence = (text) => text.replace(/^./, (first) => first.toUpperCase());
const cards = new Map();
let span = "minutes";
let since = 0;
let turn = 0;
let timer;

function showVerdict(tone, headline, ...remarks) {
  const lines = remarks.filter(Boolean).map((text) => el("p", "", text));
  fill(byId("verdict"), el("div", tone, el("strong", "", headline), ...lines));
}

function judge(status, lines) {
  const named = (links) => list(links.map(title));
  const up = lines.filter((link) => link.state === "up");
  const dead = lines.filter((link) => condition(link).tone === "bad");
  const lossy = up.filter((link) => link.is_lossy);
  const spent = lines.filter((link) => link.quota_bytes && link.quota_used_bytes >= 0.9 * link.quota_bytes);
  const able = up.filter((link) => link.carrying ?? true);
  // A direct link uses the same lines as the others, so it is named only if it is all that works.
  const carrying = able.some((link) => !link.is_direct) ? able.filter((link) => !link.is_direct) : able;
  const remarks = [
    dead.length && `Down: ${named(dead)}.`,
    lossy.length && `Losing packets: ${named(lossy)}.`,
    spent.length && `Little or no quota left: ${named(spent)}.`,
    status.processor_price && "This node's processor is a bottleneck.",
    status.file_trouble,
    ...status.device_problems.map((text) => `IP device: ${text}`),
  ].filter(Boolean);
  if (carrying.length) showVerdict(remarks.length ? "warn" : "good", `Working, by ${named(carrying)}`, ...remarks);
  else if (dead.length || up.length) showVerdict("bad", "Not working: no line can carry traffic", ...remarks);
  else showVerdict("idle", "Waiting for a neighbour", ...remarks);
}

function summary(link) {
  const { tone, word } = condition(link);
  const live = link.state === "up" ? link : {};
  const figure = (name, format, down, up) => el("div", "figure",
    el("span", "aside", name), el("span", "down", `↓ ${format(down)}`), el("span", "up", `↑ ${format(up)}`));
  const carried = `${size(link.received_bytes)} in, ${size(link.sent_bytes)} out`;
  return [
    el("div", tone, el("strong", "", title(link)), " ", el("span", "toned", word),
      el("p", "aside", [link.address, link.version].filter(Boolean).join(" · ")), el("p", "aside", carried)),
    figure("Rate", rate, live.down_bps, live.up_bps),
    figure("Capacity", rate, live.down_line_bps, live.up_line_bps),
    figure("Delay", delay, live.receive_delay_ms, live.delay_ms),
    figure("Loss", percent, live.receive_loss, live.loss),
    ...(link.problem ? [el("p", "", sentence(link.problem))] : []),
  ];
}

function showLines(lines, state) {
  for (const [label, { box }] of cards) {
    if (!lines.some((link) => link.link === label)) {
      box.remove();
      cards.delete(label);
    }
  }
  for (const link of lines) {
    if (!cards.has(link.link)) {
      const box = el("details", "", el("summary"));
      box.open = link.state === "up" && opened().length < OPEN_AT_FIRST;
      box.addEventListener("toggle", reload);
      byId("lines").append(box);
      cards.set(link.link, { box, charts: new Charts(box) });
    }
    const { box, charts } = cards.get(link.link);
    fill(box.firstChild, ...summary(link));
    if (Object.hasOwn(state.series, link.link)) charts.add(state.series[link.link], state, span);
  }
}

// A section with no rows says `empty`, or without that is left out.
function showTable(id, headers, rows, empty) {
  const more = rows.length > MOST_ROWS ? [el("p", "aside", "ofcd status lists more.")] : [];
  byId(id).parentElement.hidden = !rows.length && !empty;
  if (rows.length) fill(byId(id), table(headers, rows.slice(0, MOST_ROWS)), ...more);
  else fill(byId(id), el("p", "aside", empty));
}

const total = (row) => row.down_bps + row.up_bps;
const busiestFirst = (rows) => rows.sort((a, b) => total(b) - total(a));
const bothWays = (row) => [el("span", "down", `↓ ${rate(row.down_bps)}`), el("span", "up", `↑ ${rate(row.up_bps)}`)];

function showTraffic(status) {
  // A flow that only passes through is both received and sent.
  const paths = busiestFirst(status.flows.map((flow) => {
    const [out, back] = [flow.declared_bps, flow.reverse_bps ?? 0];
    const [starts, stops] = [flow.from === status.node, flow.to === status.node];
    return { ...flow, up_bps: (stops ? 0 : out) + (starts ? 0 : back), down_bps: (starts ? 0 : out) + (stops ? 0 : back) };
  }));
  // Flows declare more than they send, and bursty ones far more. So the largest are cut, until all
  // fit in what the lines have counted.
  for (const key of ["down_bps", "up_bps"]) {
    let left = sum(status.links, key) || Infinity;
    [...paths].sort((a, b) => a[key] - b[key]).forEach((path, index) => {
      path[key] = Math.min(path[key], left / (paths.length - index));
      left -= path[key];
    });
  }
  // A group is described by its busiest path, and held back by whatever holds its busy ones.
  const totals = (keyOf) => busiestFirst([...Map.groupBy(paths, keyOf).values()].map((each) => {
    const held = each.filter((path) => path.held_at && total(path) > BUSY * total(each[0]));
    const why = list([...new Set(held.map((path) => path.why))], 3) || each[0].why;
    return { ...each[0], why, count: each.length, down_bps: sum(each, "down_bps"), up_bps: sum(each, "up_bps") };
  }));
  const flows = totals((path) => JSON.stringify([path.flow, path.from, path.to, path.port]));
  showTable("classes", ["Class", ">Rate", "Held back by"],
    totals((path) => path.class).map((row) => [row.class ?? "default", bothWays(row), row.why]), "Nothing is being sent.");
  showTable("hosts", ["Host", ">Rate", ">In all"],
    (status.hosts ?? []).map((row) => [row.address, bothWays(row), size(row.sent_bytes + row.received_bytes)]),
    status.device ? "No host has used the IP device lately." : "");
  showTable("flows", ["Flow", ">Rate", "Held back by"], flows.map((flow) => {
    const way = flow.count > 1 ? `${flow.count} paths` : flow.via.replace(`${flow.to}:`, "");
    const route = `${flow.from} → ${flow.to}${way && ` by ${way}`}, ${flow.class ?? "default"}`;
    return [[flow.flow, el("span", "aside", route)], bothWays(flow), flow.why];
  }));
}

function showQuotas(lines) {
  showTable("quotas", ["Line", "Used", ">Left"], lines.filter((link) => link.quota_bytes).map((link) => {
    const { quota_bytes: max, quota_used_bytes: value, quota_period: period, quota_resets: resets } = link;
    const meter = Object.assign(el("meter"), { max, value, low: 0.9 * max, high: 0.999 * max, optimum: 0 });
    const left = `${size(Math.max(max - value, 0))} of ${size(max)}`;
    return [title(link), meter, [left, el("span", "aside", `a ${period}, until ${resets}`)]];
  }));
}

function showEvents({ events, now_s }) {
  const rows = events.map(({ at_s, text, is_bad, more }) => [
    el("time", "", `${duration(now_s - at_s)} ago`),
    [el("span", is_bad ? "bad toned" : "", text), more && el("span", "aside", sentence(more))],
  ]);
  fill(byId("events"), table([], rows));
}

function show(state) {
  const { status, away } = state;
  if (status) {
    const lines = status.links.filter((link) => !link.line);
    document.querySelector("main").hidden = false;
    document.title = `${status.node} · OFC`;
    byId("node").textContent = status.node;
    byId("about").textContent = away ? "" : `OFC, up for ${duration(status.uptime_s)}`;
    if (!away) judge(status, lines);
    showLines(lines, state);
    showTraffic(status);
    showQuotas(lines);
    showEvents(state);
    fill(byId("network"), ...drawNetwork(status, lines));
  }
  if (away) {
    const age = status && `What follows is from ${duration(state.now_s - status.read_s)} ago.`;
    showVerdict("bad", "The daemon is away", sentence(away), age);
  } else if (!status) showVerdict("idle", "Asking the daemon");
  document.body.classList.toggle("away", Boolean(away));
  document.body.dataset.state = "drawn";
}

function opened() {
  return [...cards].filter(([, { box }]) => box.open).map(([label]) => label).slice(-MOST_OPEN);
}

async function poll() {
  const [began, mine] = [performance.now(), ++turn];
  clearTimeout(timer);
  const query = new URLSearchParams([["span", span], ["since", since], ...opened().map((each) => ["link", each])]);
  // fetch refuses an address with a password in it, which a relative one would inherit.
  const state = await fetch(`${location.origin}${location.pathname.replace(/[^/]*$/, "")}state?${query}`,
    { signal: AbortSignal.timeout(TIMEOUT_MS) }).then((reply) => reply.json()).catch(() => null);
  if (mine !== turn) return;
  // A page that nobody sees costs nothing, which matters when it comes over a metered line.
  if (!document.hidden) timer = setTimeout(poll, began + 1000 - performance.now());
  since = state ? state.now_s - (span === "day" ? 120 : 5) : 0;
  if (state) return show(state);
  showVerdict("bad", "ofc web does not answer", "It has stopped, or this browser cannot reach it. Still trying.");
  document.body.classList.add("away");
}

function reload() {
  since = 0;
  poll();
}

byId("spans").addEventListener("change", ({ target }) => {
  span = target.value;
  cards.forEach(({ charts }) => { charts.rows = []; });
  reload();
});
document.addEventListener("visibilitychange", poll);
poll();
