// Draws the charts that explorer.py and network.py describe, with plotly.js.
"use strict";

// A longer list of items to choose from is cut, and the filter reaches the rest.
const MOST_CHOICES = 300;
// With more items than this, the pointer shows one curve's value instead of all.
const MOST_UNDER_POINTER = 10;
const DASH_NAMES = { dash: "dashed", dot: "dotted" };
const FONT = { family: "system-ui, sans-serif", size: 13, color: "#1a1a1a" };
// With any more ticks, plotly labels every digit of a decade, and the labels overlap.
const LOG_AXIS = { type: "log", minorloglabels: "complete", nticks: 3 };
const CONFIG = {
  responsive: true,
  displaylogo: false,
  showTips: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomOut2d", "autoScale2d", "toImage"]],
  toImageButtonOptions: { format: "svg" },
};

const timePlots = [];
let timeRange = null;

// The reverse of packing.py.

async function unpack(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < letters.length; i++) bytes[i] = letters.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpackNumbers(text) {
  const bytes = await unpack(text);
  const count = bytes.length / 3;
  const words = new Uint32Array(count);
  for (let i = 0; i < count; i++) {
    words[i] = (bytes[i] << 24) | (bytes[count + i] << 16) | (bytes[2 * count + i] << 8);
  }
  return new Float32Array(words.buffer);
}

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// plotly.js reads some HTML and %{templates} in its labels, and a name must stay text.
function asText(name) {
  return name.replace(/[&<>%]/g, (letter) => `&#${letter.charCodeAt(0)};`);
}

function formatNumber(value) {
  if (Number.isNaN(value)) return "-";
  const rounded = Number(value.toPrecision(4));
  return rounded && (rounded >= 1e7 || rounded < 1e-4) ? rounded.toExponential() : String(rounded);
}

function formatRate(bps) {
  const units = [[1e12, "Tbit/s"], [1e9, "Gbit/s"], [1e6, "Mbit/s"], [1e3, "kbit/s"]];
  const [size, unit] = units.find(([least]) => bps >= least * 0.99995) ?? [1, "bit/s"];
  return Number.isNaN(bps) ? "-" : `${formatNumber(bps / size)} ${unit}`;
}

// Zooming one chart over time zooms the others.
function followZoom(source) {
  const axis = source.layout.xaxis;
  const range = axis.autorange ? null : [...axis.range];
  if (String(range) === String(timeRange)) return;
  timeRange = range;
  for (const plot of timePlots.filter((other) => other !== source)) {
    Plotly.relayout(plot, range ? { "xaxis.range": [...range] } : { "xaxis.autorange": true });
  }
}

// Charts of the same items. An item is in the charts once it is chosen, and the legend hides it.
class Group {
  constructor(holder, data) {
    this.holder = holder;
    this.data = data;
    this.isOverTime = data.xTitle === null;
    this.colours = new Map(); // of the chosen items
    this.hidden = new Set();
    data.shown.forEach((item) => this.choose(item));
  }

  async start() {
    if (this.data.names.length > this.data.shown.length) this.addChooser();
    for (const chart of this.data.charts) {
      for (const layer of chart.layers) {
        layer.values = await unpackNumbers(layer.values);
        layer.margins &&= await unpackNumbers(layer.margins);
      }
      const bar = add(this.holder, "div", { className: "bar" });
      add(bar, "h3", { textContent: chart.title });
      for (const { note, dash } of chart.layers.filter((layer) => layer.note)) {
        add(bar, "span", { className: "aside", textContent: `${DASH_NAMES[dash]}: ${note};` });
      }
      const label = add(bar, "label", { className: "aside" });
      const box = add(label, "input", { type: "checkbox", checked: chart.isLog });
      label.append(" log scale");
      box.onchange = () => {
        chart.isLog = box.checked;
        this.draw(chart);
      };
      chart.plot = add(this.holder, "div");
      await this.draw(chart);
      chart.plot.on("plotly_legendclick", (event) => this.onLegend(event, false));
      chart.plot.on("plotly_legenddoubleclick", (event) => this.onLegend(event, true));
      if (this.isOverTime) {
        timePlots.push(chart.plot);
        chart.plot.on("plotly_relayout", () => followZoom(chart.plot));
      }
    }
  }

  choose(item) {
    const palette = this.data.colours;
    const used = new Set(this.colours.values());
    const free = palette.find((colour) => !used.has(colour));
    if (!this.colours.has(item)) this.colours.set(item, free ?? palette[item % palette.length]);
    this.hidden.delete(item);
  }

  isShown(item) {
    return this.colours.has(item) && !this.hidden.has(item);
  }

  toggle(item) {
    if (this.isShown(item)) this.hidden.add(item);
    else this.choose(item);
    this.update();
  }

  // A double click shows an item alone, or shows them all again.
  onLegend(event, isDouble) {
    const item = event.data[event.curveNumber].meta;
    const others = [...this.colours.keys()].filter((other) => other !== item);
    if (isDouble) {
      this.hidden = new Set(others.some((other) => this.isShown(other)) ? others : []);
      this.update();
    } else {
      this.toggle(item);
    }
    return false;
  }

  addChooser() {
    const bar = add(this.holder, "div", { className: "bar" });
    this.count = add(bar, "span", { className: "aside" });
    this.filter = add(bar, "input", { type: "search", placeholder: "Filter by name" });
    this.filter.oninput = () => this.listChoices();
    add(bar, "button", { textContent: "Show those listed" }).onclick = () => {
      this.matches().slice(0, MOST_CHOICES).forEach((item) => this.choose(item));
      this.update();
    };
    add(bar, "button", { textContent: "Hide all" }).onclick = () => {
      this.colours.clear();
      this.update();
    };
    this.choices = add(this.holder, "div", { className: "choices" });
    this.listChoices();
  }

  matches() {
    const word = this.filter.value.trim().toLowerCase();
    const names = this.data.names;
    return [...names.keys()].filter((item) => names[item].toLowerCase().includes(word));
  }

  listChoices() {
    const matches = this.matches();
    const chosenFirst = [true, false].flatMap((is) => matches.filter((i) => this.isShown(i) === is));
    this.choices.replaceChildren();
    this.boxes = new Map();
    for (const item of chosenFirst.slice(0, MOST_CHOICES)) {
      const label = add(this.choices, "label");
      const box = add(label, "input", { type: "checkbox" });
      label.append(` ${this.data.names[item]}`);
      box.onchange = () => {
        if (box.checked) this.choose(item);
        else this.colours.delete(item);
        this.update();
      };
      this.boxes.set(item, box);
    }
    if (matches.length > MOST_CHOICES) {
      const textContent = `Filter to see ${matches.length - MOST_CHOICES} more.`;
      add(this.choices, "span", { className: "aside", textContent });
    }
    this.markChoices();
  }

  markChoices() {
    this.boxes.forEach((box, item) => (box.checked = this.isShown(item)));
    const shown = [...this.colours.keys()].filter((item) => this.isShown(item));
    this.count.textContent = `Showing ${shown.length} of ${this.data.names.length}`;
  }

  update() {
    if (this.choices) this.markChoices();
    this.data.charts.forEach((chart) => this.draw(chart));
  }

  trace(layer, item, width) {
    const { x, names } = this.data;
    const row = (values) => values.subarray(item * x.length, (item + 1) * x.length);
    const y = row(layer.values);
    const color = this.colours.get(item);
    const name = asText(names[item]) + (layer.note && `, ${layer.note}`);
    // A line through one point cannot be seen.
    const isDotted = !this.isOverTime || y.filter(Number.isFinite).length === 1;
    const margins = layer.margins && row(layer.margins);
    const interval = (margin) => (Number.isNaN(margin) ? "" : ` ± ${formatNumber(margin)}`);
    return {
      x,
      y,
      name,
      meta: item,
      mode: !layer.dash ? "markers" : isDotted ? "lines+markers" : "lines",
      line: { color, dash: layer.dash || "solid", width: layer.note ? 1 : width },
      showlegend: !layer.note,
      visible: this.hidden.has(item) ? "legendonly" : true,
      error_y: margins ? { array: margins, color, thickness: 1.2 } : undefined,
      text: margins ? Array.from(margins, interval) : undefined,
      hovertemplate: margins ? "%{y:.4~g}%{text}" : "%{y:.4~g}",
    };
  }

  draw(chart) {
    const { x, xTitle, xLabels, xIsLog } = this.data;
    const items = [...this.colours.keys()].sort((a, b) => a - b);
    // Later lines are thinner, so that items with equal values all stay visible.
    const width = (index) => 2.8 - (1.5 * index) / Math.max(items.length - 1, 1);
    const traces = chart.layers.flatMap((layer) =>
      items.map((item, index) => this.trace(layer, item, width(index))),
    );
    const xaxis = { title: { text: asText(xTitle ?? "time (s)") }, automargin: true, zeroline: false };
    if (xLabels) {
      // A point that has no value still has its place on the axis.
      const [low, high] = [x[0], x.at(-1)].map((place) => (xIsLog ? Math.log10(place) : place));
      const room = 0.08 * (high - low) || 0.3;
      const ticks = { tickvals: x, ticktext: xLabels.map(asText) };
      Object.assign(xaxis, ticks, { range: [low - room, high + room] });
    }
    if (xIsLog) Object.assign(xaxis, LOG_AXIS);
    if (this.isOverTime && timeRange) xaxis.range = [...timeRange];
    const yaxis = {
      title: { text: chart.unit },
      ...(chart.isLog ? LOG_AXIS : { type: "linear" }),
      rangemode: this.isOverTime ? "tozero" : "normal",
      tickformat: "~g",
      zerolinecolor: "#ccc",
      range: chart.cutsSpikes && !chart.isLog ? rangeWithoutSpikes(traces) : undefined,
    };
    return Plotly.react(chart.plot, traces, {
      xaxis,
      yaxis,
      font: FONT,
      height: 300,
      margin: { l: 70, r: 150, t: 26, b: 45 },
      showlegend: this.isOverTime || this.data.names.length > 1,
      hovermode: items.length - this.hidden.size <= MOST_UNDER_POINTER ? "x unified" : "closest",
      hoverlabel: { namelength: -1 },
    }, CONFIG);
  }
}

function rangeWithoutSpikes(traces) {
  let [usual, highest] = [0, 0];
  for (const trace of traces.filter((each) => each.visible === true)) {
    const values = trace.y.filter(Number.isFinite).sort();
    usual = Math.max(usual, values[Math.floor(0.8 * values.length)] ?? 0);
    highest = Math.max(highest, values.at(-1) ?? 0);
  }
  return usual && highest > 4 * usual ? [-0.08 * usual, 4 * usual] : undefined;
}

async function drawNetwork(holder, data, linkGroup) {
  const [places, curves] = await Promise.all([data.places, data.curves].map(unpackNumbers));
  const states = {};
  for (const [key, text] of Object.entries(data.states)) states[key] = await unpackNumbers(text);
  const point = (link, index) => curves.subarray(2 * (link * data.curvePoints + index));
  const middle = Math.floor(data.curvePoints / 2);
  const coordinates = (axis) => data.nodes.map((_, node) => places[2 * node + axis]);
  const height = Math.max(...coordinates(1)) - Math.min(...coordinates(1));
  const width = Math.max(...coordinates(0)) - Math.min(...coordinates(0));

  const bar = add(holder, "div", { className: "bar" });
  const chooser = add(add(bar, "label", { textContent: "Phase " }), "select");
  data.phases.forEach((textContent) => add(chooser, "option", { textContent }));
  chooser.selectedIndex = data.firstPhase;
  const plot = add(holder, "div");

  function draw() {
    const state = (key, link) => states[key][chooser.selectedIndex * data.links.length + link];
    const price = (link) =>
      (state("price_is_unique", link) ? "" : "*") + formatNumber(state("optimal_price", link));
    const describe = (link) => [
      `<b>${asText(data.links[link])}</b>`,
      `capacity: ${formatRate(state("capacity_bps", link))}`,
      `load: ${formatRate(state("measured_load_bps", link))}`,
      `optimal load: ${formatRate(state("optimal_load_bps", link))}`,
      ...(data.hasPrices ? [`price: ${formatNumber(state("measured_price", link))}`] : []),
      `optimal price: ${price(link)}`,
    ].join("<br>");
    const heading = (link) => {
      const [from, to] = [point(link, middle - 1), point(link, middle + 1)];
      return (Math.atan2(to[0] - from[0], to[1] - from[1]) * 180) / Math.PI;
    };
    const traces = data.kinds.flatMap(([name, color, lineWidth], kind) => {
      const links = [...data.links.keys()].filter((link) => state("kind", link) === kind);
      links.sort((a, b) => state("optimal_price", b) - state("optimal_price", a));
      const steps = [...Array(data.curvePoints).keys()];
      const along = (axis) => links.flatMap((k) => [...steps.map((i) => point(k, i)[axis]), null]);
      const isLabelled = (link, rank) => state("optimal_price", link) && rank < data.mostPriceLabels;
      return [
        {
          x: along(0),
          y: along(1),
          name,
          legendgroup: name,
          mode: "lines",
          line: { color, width: lineWidth, shape: "spline" },
          hoverinfo: "skip",
        },
        {
          x: links.map((link) => point(link, middle)[0]),
          y: links.map((link) => point(link, middle)[1]),
          customdata: links,
          legendgroup: name,
          showlegend: false,
          mode: "markers+text",
          marker: { color, size: 4 + 3.5 * lineWidth, symbol: "triangle-up", angle: links.map(heading) },
          text: links.map((link, rank) => (isLabelled(link, rank) ? price(link) : "")),
          textposition: "top right",
          textfont: { color: "#5c2800", size: 12, weight: 700, shadow: "auto" },
          hovertext: links.map(describe),
          hoverinfo: "text",
        },
      ];
    });
    traces.push({
      x: coordinates(0),
      y: coordinates(1),
      showlegend: false,
      mode: data.labelsNodes ? "markers+text" : "markers",
      // The ends of shared lines come after the nodes, and have only a label.
      marker: {
        color: FONT.color,
        opacity: 1,
        size: data.nodes.map((_, node) => (node < data.nodeCount ? 10 : 0)),
      },
      text: data.nodes.map(asText),
      textposition: "bottom center",
      textfont: { shadow: "auto" },
      hoverinfo: "text",
    });
    return Plotly.react(plot, traces, {
      xaxis: { visible: false },
      yaxis: { visible: false, scaleanchor: "x" },
      font: FONT,
      height: Math.min(720, 260 + (800 * height) / (width || 1)),
      margin: { l: 10, r: 150, t: 26, b: 10 },
      showlegend: true,
      hovermode: "closest",
      hoverlabel: { bgcolor: "#fff" },
      uirevision: "kept",
    }, CONFIG);
  }

  await draw();
  chooser.onchange = draw;
  plot.on("plotly_click", ({ points }) => {
    const item = linkGroup?.data.names.indexOf(data.links[points[0].customdata]) ?? -1;
    if (item >= 0) linkGroup.toggle(item);
  });
}

async function main() {
  const library = await unpack(document.getElementById("plotly").textContent);
  add(document.head, "script", { textContent: new TextDecoder().decode(library) });
  const dataOf = (holder) => JSON.parse(holder.firstElementChild.textContent);
  const groups = [...document.querySelectorAll(".group")].map((h) => new Group(h, dataOf(h)));
  if (groups.length) {
    const textContent =
      "Drag in a chart to zoom, and double-click to zoom out. Click a name in a legend to hide it.";
    const hint = add(document.body, "p", { className: "aside", textContent });
    groups[0].holder.prepend(hint);
  }
  for (const group of groups) await group.start();
  for (const holder of document.querySelectorAll(".network")) {
    await drawNetwork(holder, dataOf(holder), groups.find((each) => each.data.title === "Links"));
  }
  document.body.dataset.state = "drawn";
}

main().catch((error) => {
  const textContent = `This browser cannot draw the charts (${error}). The figures are below.`;
  document.querySelector("h1").after(add(document.body, "p", { className: "notice", textContent }));
  document.body.dataset.state = "failed";
  throw error;
});
