// Draws the charts that explorer.py, network.py and heat_map.py describe, with plotly.js.
"use strict";

// A longer list of items to choose from is cut, and the filter reaches the rest.
const MOST_CHOICES = 300;
// With more items than this, the pointer shows one curve's value instead of all.
const MOST_UNDER_POINTER = 10;
const DASH_NAMES = { dash: "dashed", dot: "dotted", "": "points" };
const FONT = { family: "system-ui, sans-serif", size: 13, color: "#1a1a1a" };
// With any more ticks, plotly labels every digit of a decade, and the labels overlap.
const LOG_AXIS = { type: "log", minorloglabels: "complete", nticks: 3 };
// A narrower chart has its legend underneath, and so has one with a longer name.
const NARROW_PX = 720;
const MOST_LETTERS_BESIDE = 24;
const MOST_NODES_WHEN_NARROW = 10;
const LETTER_PX = 8;
const LABEL_ROOM_PX = 50;

const timeFrames = [];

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

// A name that would be wider than its chart goes on several lines.
function wrapped(name, widthPx) {
  const most = Math.max(12, Math.floor((widthPx - 130) / LETTER_PX));
  const lines = name.match(new RegExp(`.{1,${most}}(?= |$)|.{1,${most}}`, "gsu")) ?? [];
  return lines.map(asText).join("<br>");
}

// Labels often differ only at their end, so the middle goes.
function shortened(name, most) {
  const [letters, half] = [[...name], Math.floor(most / 2)];
  if (letters.length > most) letters.splice(half, letters.length - 2 * half, "…");
  return asText(letters.join(""));
}

// The place of one plot in the page. It follows the page's width, and is saved under its title.
class Frame {
  // `describe(widthPx)` gives the traces and the layout, whose height leaves out the legend's.
  constructor(holder, section, describe) {
    Object.assign(this, { section, describe, zoom: {}, legendPx: 0, drawing: Promise.resolve() });
    this.plot = add(holder, "div", { className: "plot" });
    // plotly would zoom at a swipe. A tap still reaches it, as the mouse events that follow.
    const leaveToPage = (event) => this.plot.layout.dragmode === "pan" || event.stopPropagation();
    for (const type of ["touchstart", "touchmove", "touchend"]) {
      this.plot.addEventListener(type, leaveToPage, { capture: true, passive: true });
    }
  }

  async start() {
    await this.draw();
    const follow = () => [0, this.widthPx].includes(this.plot.clientWidth) || this.draw();
    new ResizeObserver(() => requestAnimationFrame(follow)).observe(this.plot);
    this.plot.on("plotly_relayout", (change) => this.noteZoom(change));
    this.plot.on("plotly_doubleclick", () => {
      this.zoom = {};
      this.draw();
    });
  }

  // Keep the ranges that the reader chose, for when the plot is drawn again.
  noteZoom(change) {
    for (const axis of ["xaxis", "yaxis"]) {
      if (change[`${axis}.autorange`]) this.zoom[axis] = { autorange: true };
      else if (Object.keys(change).some((key) => key.startsWith(`${axis}.range`))) {
        this.zoom[axis] = { range: [...this.plot.layout[axis].range], autorange: false };
      }
    }
  }

  draw() {
    return (this.drawing = this.drawing.then(() => this.react()));
  }

  async react() {
    const width = (this.widthPx = this.plot.clientWidth);
    const { traces, layout, title, note } = this.describe(width);
    Object.assign(this, { title, note });
    const isLong = (trace) => trace.showlegend !== false && trace.name?.length > MOST_LETTERS_BESIDE;
    const isBelow = width < NARROW_PX || traces.some(isLong);
    const legendPx = isBelow && layout.showlegend ? this.legendPx : 0;
    const below = { orientation: "h", x: 0, xref: "container", y: 0, yref: "container" };
    const save = { name: "toImage", title: "Download plot as SVG", icon: Plotly.Icons.camera };
    const tools = ["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"];
    this.config ??= {
      displaylogo: false,
      showTips: false,
      doubleClick: false,
      modeBarButtons: [[...tools, { ...save, click: () => this.save() }]],
    };
    await Plotly.react(this.plot, traces, {
      ...layout,
      xaxis: { ...layout.xaxis, ...structuredClone(this.zoom.xaxis) },
      yaxis: { ...layout.yaxis, ...structuredClone(this.zoom.yaxis) },
      font: FONT,
      width,
      height: layout.height + legendPx,
      margin: { ...layout.margin, r: isBelow ? 16 : 170, b: layout.margin.b + legendPx },
      legend: { ...layout.legend, ...(isBelow && { ...below, yanchor: "bottom", maxheight: 400 }) },
      dragmode: this.plot.layout?.dragmode ?? "zoom",
    }, this.config);
    // The legend's height is known only once it is drawn.
    const drawnPx = Number(this.plot.querySelector(".infolayer .legend .bg")?.getAttribute("height"));
    if (isBelow && drawnPx && drawnPx !== legendPx) {
      this.legendPx = drawnPx;
      await this.react();
    }
  }

  save() {
    const { data, layout } = this.plot;
    const page = document.querySelector("h1").textContent;
    const about = [page, this.section, this.note].filter(Boolean).join("; ");
    const width = Math.max(layout.width, 800);
    const title = { text: asText(this.title), subtitle: { text: asText(about) }, x: 0.01, y: 1 };
    Object.assign(title, { yanchor: "top", pad: { t: 14 } });
    const margin = { ...layout.margin, t: 70 };
    const words = [page, this.section, this.title].join(" ").toLowerCase().match(/[\p{L}\p{N}]+/gu);
    return Plotly.downloadImage(
      { data, layout: { ...layout, title, margin } },
      { format: "svg", filename: words.join("-").slice(0, 80), width, height: layout.height + 44 },
    );
  }
}

// Zooming one chart over time zooms the others.
function followZoom(source) {
  for (const frame of timeFrames) {
    if (JSON.stringify(frame.zoom.xaxis) === JSON.stringify(source.zoom.xaxis)) continue;
    frame.zoom.xaxis = source.zoom.xaxis;
    frame.draw();
  }
}

// plotly shows each curve's nearest point, even that of a flow which starts later. So before it
// sees the pointer, tell it to skip the curves that have no value in the sample there.
function skipAbsent(plot, event) {
  if (plot.layout.hovermode !== "x unified" || event.buttons) return;
  const box = plot.querySelector(".nsewdrag").getBoundingClientRect();
  const { range, type } = plot.layout.xaxis;
  const wanted = range[0] + ((event.clientX - box.left) / box.width) * (range[1] - range[0]);
  const distance = (x) => Math.abs((type === "log" ? Math.log10(x) : x) - wanted);
  const xs = plot.data[0]?.x ?? [];
  const sample = xs.reduce((best, x, i) => (distance(x) < distance(xs[best]) ? i : best), 0);
  const hoverinfo = plot.data.map((trace) => (Number.isFinite(trace.y[sample]) ? "all" : "skip"));
  if (plot.data.every((trace, i) => trace.hoverinfo === hoverinfo[i])) return;
  // A template would override hoverinfo.
  const hovertemplate = plot.data.map((trace, i) => (hoverinfo[i] === "all" ? template(trace) : ""));
  Plotly.restyle(plot, { hoverinfo, hovertemplate });
}

function template(trace) {
  return trace.text ? "%{y:.4~g}%{text}" : "%{y:.4~g}";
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
      for (const note of layerNotes(chart)) {
        add(bar, "span", { className: "aside", textContent: `${note};` });
      }
      const label = add(bar, "label", { className: "aside" });
      const box = add(label, "input", { type: "checkbox", checked: chart.isLog });
      label.append(" log scale");
      box.onchange = () => {
        chart.isLog = box.checked;
        delete chart.frame.zoom.yaxis;
        chart.frame.draw();
      };
      chart.frame = new Frame(this.holder, this.data.title, (px) => this.describe(chart, px));
      await chart.frame.start();
      const { plot } = chart.frame;
      plot.on("plotly_legendclick", (event) => this.onLegend(event, false));
      plot.on("plotly_legenddoubleclick", (event) => this.onLegend(event, true));
      plot.addEventListener("mousemove", (event) => skipAbsent(plot, event), { capture: true });
      if (this.isOverTime) {
        timeFrames.push(chart.frame);
        plot.on("plotly_relayout", () => followZoom(chart.frame));
        plot.on("plotly_doubleclick", () => followZoom(chart.frame));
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
    this.data.charts.forEach((chart) => chart.frame.draw());
  }

  trace(layer, item, width, widthPx) {
    const { x, names } = this.data;
    const row = (values) => values.subarray(item * x.length, (item + 1) * x.length);
    const y = row(layer.values);
    const color = this.colours.get(item);
    const name = wrapped(names[item] + (layer.note && `, ${layer.note}`), widthPx);
    // A sweep's few points are marked, and a line through one point could not be seen.
    const isDotted = (!this.isOverTime && x.length <= 100) || y.filter(Number.isFinite).length === 1;
    const margins = layer.margins && row(layer.margins);
    const interval = (margin) => (Number.isNaN(margin) ? "" : ` ± ${formatNumber(margin)}`);
    return {
      x,
      y,
      name,
      meta: item,
      mode: !layer.dash ? "markers" : isDotted ? "lines+markers" : "lines",
      marker: { color },
      line: { color, dash: layer.dash || "solid", width: layer.note ? 1 : width },
      showlegend: !layer.note,
      visible: this.hidden.has(item) ? "legendonly" : true,
      error_y: margins ? { array: margins, color, thickness: 1.2 } : undefined,
      text: margins ? Array.from(margins, interval) : undefined,
    };
  }

  describe(chart, widthPx) {
    const { x, xTitle, xLabels, xIsLog } = this.data;
    const items = [...this.colours.keys()].sort((a, b) => a - b);
    // Later lines are thinner, so that items with equal values all stay visible.
    const width = (index) => 2.8 - (1.5 * index) / Math.max(items.length - 1, 1);
    const traces = chart.layers.flatMap((layer) =>
      items.map((item, index) => this.trace(layer, item, width(index), widthPx)),
    );
    const title = { text: wrapped(xTitle ?? "time (s)", widthPx + 60), standoff: 8 };
    const xaxis = { title, automargin: true, zeroline: false, ticklabelstandoff: 7 };
    if (xLabels) {
      // A point that has no value still has its place on the axis.
      const places = x.map((place) => (xIsLog ? Math.log10(place) : place));
      const room = 0.08 * (places.at(-1) - places[0]) || 0.3;
      const range = [places[0] - room, places.at(-1) + room];
      Object.assign(xaxis, { range }, spacedTicks(x, xLabels, places, widthPx));
    }
    if (xIsLog) Object.assign(xaxis, LOG_AXIS);
    const hasNegative = traces.some((trace) => trace.y.some((value) => value < 0));
    const yaxis = {
      title: { text: asText(chart.unit), standoff: 10 },
      ...(chart.isLog ? LOG_AXIS : { type: "linear" }),
      rangemode: this.isOverTime ? "tozero" : hasNegative ? "normal" : "nonnegative",
      tickformat: "~g",
      automargin: true,
      zerolinecolor: "#ccc",
      range: chart.cutsSpikes && !chart.isLog ? rangeWithoutSpikes(traces) : undefined,
    };
    // Points that are not joined may share an x, as do flows of one size.
    const showsAll = items.length - this.hidden.size <= MOST_UNDER_POINTER && chart.layers[0].dash;
    const layout = {
      xaxis,
      yaxis,
      height: 300,
      margin: { l: widthPx < NARROW_PX ? 44 : 70, t: 26, b: 50 },
      showlegend: this.isOverTime || this.data.names.length > 1,
      hovermode: showsAll ? "x unified" : "closest",
      hoverdistance: showsAll ? -1 : 20,
      hoverlabel: { namelength: -1 },
    };
    for (const trace of traces) trace.hovertemplate = template(trace) + (showsAll ? "" : " at %{x}");
    return { traces, layout, title: chart.title, note: layerNotes(chart).join("; ") };
  }
}

function layerNotes(chart) {
  return chart.layers.filter(({ note }) => note).map(({ note, dash }) => `${DASH_NAMES[dash]}: ${note}`);
}

// Labels for the points that are far enough apart. plotly turns them if they are long.
function spacedTicks(x, labels, places, widthPx) {
  const gap = ((places.at(-1) - places[0]) * 5 * LETTER_PX) / (widthPx - 100);
  const chosen = [];
  places.forEach((place, i) => (!i || place - places[chosen.at(-1)] >= gap) && chosen.push(i));
  return { tickvals: chosen.map((i) => x[i]), ticktext: chosen.map((i) => asText(labels[i])) };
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
  const coordinates = (axis) => data.nodes.map((_, node) => places[2 * node + axis]);
  const [[left, right], [bottom, top]] = [0, 1].map((axis) => {
    const values = curves.filter((_, index) => index % 2 === axis).sort();
    return [values[0], values.at(-1)];
  });

  const bar = add(holder, "div", { className: "bar" });
  const chooser = add(add(bar, "label", { textContent: "Phase " }), "select");
  data.phases.forEach((textContent) => add(chooser, "option", { textContent }));
  chooser.selectedIndex = data.firstPhase;

  function describeNetwork(widthPx) {
    // A phone has no room for the labels of a larger network. A tap still shows them.
    const isCrowded = widthPx < NARROW_PX && data.nodes.length > MOST_NODES_WHEN_NARROW;
    const [labelsNodes, mostPrices] = isCrowded ? [false, 0] : [data.labelsNodes, data.mostPriceLabels];
    const state = (key, link) => states[key][chooser.selectedIndex * data.links.length + link];
    const mark = (link) => state("mark", link);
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
      const [from, to] = [point(link, mark(link) - 1), point(link, mark(link) + 1)];
      return (Math.atan2(to[0] - from[0], to[1] - from[1]) * 180) / Math.PI;
    };
    // A label goes on the outer side of its link's bend.
    const outerSide = (link) => {
      const [from, here, to] = [-1, 0, 1].map((step) => point(link, mark(link) + step));
      const angle = Math.atan2(2 * here[1] - from[1] - to[1], 2 * here[0] - from[0] - to[0]);
      const side = (value, names) => names[Math.abs(value) < 0.4 ? 1 : value > 0 ? 2 : 0];
      const up = side(Math.sin(angle), ["bottom", "middle", "top"]);
      return `${up} ${side(Math.cos(angle), ["left", "center", "right"])}`;
    };
    const traces = data.kinds.flatMap(([name, color, lineWidth], kind) => {
      const links = [...data.links.keys()].filter((link) => state("kind", link) === kind);
      links.sort((a, b) => state("optimal_price", b) - state("optimal_price", a));
      const steps = [...Array(data.curvePoints).keys()];
      const along = (axis) => links.flatMap((k) => [...steps.map((i) => point(k, i)[axis]), null]);
      const isLabelled = (link, rank) => state("optimal_price", link) && rank < mostPrices;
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
          x: links.map((link) => point(link, mark(link))[0]),
          y: links.map((link) => point(link, mark(link))[1]),
          customdata: links,
          legendgroup: name,
          showlegend: false,
          mode: "markers+text",
          marker: { color, size: 4 + 3.5 * lineWidth, symbol: "triangle-up", angle: links.map(heading) },
          text: links.map((link, rank) => (isLabelled(link, rank) ? price(link) : "")),
          textposition: links.map(outerSide),
          cliponaxis: false,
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
      mode: labelsNodes ? "markers+text" : "markers",
      // The ends of shared lines come after the nodes, and have only a label.
      marker: {
        color: FONT.color,
        opacity: 1,
        size: data.nodes.map((_, node) => (node < data.nodeCount ? 10 : 0)),
      },
      text: data.nodes.map(asText),
      // Near an edge, a long name extends inwards.
      textposition: coordinates(0).map((x, node) => {
        const isLong = data.nodes[node].length * LETTER_PX > 2 * LABEL_ROOM_PX;
        return `bottom ${!isLong ? "center" : x > (left + right) / 2 ? "left" : "right"}`;
      }),
      cliponaxis: false,
      textfont: { shadow: "auto" },
      hoverinfo: "text",
    });
    // Labels may stand outside the picture, so there is room for them on every side.
    const acrossPx = widthPx - 2 * LABEL_ROOM_PX - (widthPx < NARROW_PX ? 26 : 180);
    const scale = Math.min(acrossPx / (right - left || 1), 560 / (top - bottom || 1));
    const room = LABEL_ROOM_PX / scale;
    const layout = {
      xaxis: { visible: false, range: [left - room, right + room] },
      yaxis: { visible: false, range: [bottom - room, top + room], scaleanchor: "x" },
      height: Math.round(scale * (top - bottom)) + 2 * LABEL_ROOM_PX + 36,
      margin: { l: 10, t: 26, b: 10 },
      showlegend: true,
      hovermode: "closest",
      hoverlabel: { bgcolor: "#fff" },
      legend: { uirevision: "kept" },
    };
    return { traces, layout, title: `Bottlenecks and their optimal prices, ${chooser.value}` };
  }

  const frame = new Frame(holder, "Network", describeNetwork);
  await frame.start();
  chooser.onchange = () => frame.draw();
  frame.plot.on("plotly_click", ({ points }) => {
    const item = linkGroup?.data.names.indexOf(data.links[points[0].customdata]) ?? -1;
    if (item >= 0) linkGroup.toggle(item);
  });
}

async function drawHeatMap(holder, data) {
  const { xLabels, yLabels } = data;
  const maps = {};
  for (const [title, text] of Object.entries(data.maps)) maps[title] = await unpackNumbers(text);
  const bar = add(holder, "div", { className: "bar" });
  const chooser = add(add(bar, "label", { textContent: "Show " }), "select");
  Object.keys(maps).forEach((textContent) => add(chooser, "option", { textContent }));
  const note = `rows: ${data.yTitle}`;
  add(bar, "span", { className: "aside", textContent: note });

  function describeMap(widthPx) {
    const title = chooser.value;
    const isOutcome = title === data.outcomeTitle;
    const z = yLabels.map((_, y) => [...maps[title].subarray(y * xLabels.length).slice(0, xLabels.length)]);
    const word = (value) => (isOutcome ? data.outcomes[value]?.[0] ?? "-" : formatNumber(value));
    const describe = (value, x, y) =>
      asText(`${data.xTitle}: ${xLabels[x]}\n${data.yTitle}: ${yLabels[y]}\n${word(value)}`);
    const count = data.outcomes.length;
    const bands = data.outcomes.flatMap(([, colour], i) => [i, i + 1].map((at) => [at / count, colour]));
    const hasRoom = (widthPx - 200) / xLabels.length > 8 * LETTER_PX && yLabels.length <= 20;
    const cells = {
      type: "heatmap",
      z,
      text: z.map((row) => row.map(word)),
      texttemplate: hasRoom ? "%{text}" : "",
      textfont: { size: 12 },
      hovertext: z.map((row, y) => row.map((value, x) => describe(value, x, y).replaceAll("\n", "<br>"))),
      hoverinfo: "text",
      xgap: 1,
      ygap: 1,
      colorscale: isOutcome ? bands : "Viridis",
      colorbar: { thickness: 12, outlinewidth: 0 },
      ...(isOutcome ? { zmin: -0.5, zmax: count - 0.5, showscale: false } : {}),
    };
    const keys = data.outcomes
      .filter((_, i) => isOutcome && maps[title].includes(i))
      .map(([name, color]) => ({ name, x: [null], mode: "markers", marker: { color, size: 12 } }));
    const axis = (text, labels, ticks) => ({
      title: text ? { text: wrapped(text, 400), standoff: 8 } : {},
      range: [-0.5, labels.length - 0.5],
      automargin: true,
      showgrid: false,
      ticks: "",
      tickfont: { size: widthPx < NARROW_PX ? 11 : FONT.size },
      zeroline: false,
      ...ticks,
    });
    const [across, up] = [xLabels, yLabels].map((labels) => [...labels.keys()]);
    const rows = up.filter((y) => y % Math.ceil(up.length / 20) === 0);
    const ticktext = rows.map((y) => shortened(yLabels[y], widthPx < NARROW_PX ? 9 : 30));
    const layout = {
      xaxis: axis(data.xTitle, xLabels, spacedTicks(across, xLabels, across, widthPx - 60)),
      yaxis: axis(widthPx < NARROW_PX ? "" : data.yTitle, yLabels, { tickvals: rows, ticktext }),
      height: Math.min(640, 200 + 30 * yLabels.length),
      margin: { l: 44, t: 26, b: 50 },
      showlegend: isOutcome,
      legend: { itemclick: false, itemdoubleclick: false },
    };
    return { traces: [cells, ...keys], layout, title, note };
  }

  const frame = new Frame(holder, "Heat map", describeMap);
  await frame.start();
  chooser.onchange = () => frame.draw();
}

async function main() {
  for (const figure of document.querySelectorAll("figure")) {
    figure.querySelector("a").href = figure.querySelector("img").src;
  }
  const library = await unpack(document.getElementById("plotly").textContent);
  add(document.head, "script", { textContent: new TextDecoder().decode(library) });
  const dataOf = (holder) => JSON.parse(holder.firstElementChild.textContent);
  const groups = [...document.querySelectorAll(".group")].map((h) => new Group(h, dataOf(h)));
  if (groups.length) {
    const textContent = matchMedia("(pointer: coarse)").matches
      ? "Tap a chart for its values and its zoom buttons. Tap a name in a legend to hide it."
      : "Drag in a chart to zoom, and double-click to zoom out. Click a name in a legend to hide it.";
    const hint = add(document.body, "p", { className: "aside", textContent });
    groups[0].holder.prepend(hint);
  }
  for (const holder of document.querySelectorAll(".heat-map")) {
    await drawHeatMap(holder, dataOf(holder));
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
