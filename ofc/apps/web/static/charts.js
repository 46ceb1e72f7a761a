// One line's charts of rate, delay and loss.

import { delay, el, percent, rate, scaled } from "./text.js";

export const SPANS = {
  minutes: { step: 1, least: 60, most: 600 },
  day: { step: 60, least: 86400, most: 86400 },
};
const HEIGHT = 120;
// `least` is the smallest top of the scale, so that noise on a quiet line looks like noise.
const CHARTS = [
  {
    name: "Rate, and capacity dashed",
    keys: ["down_bps", "up_bps", "down_line_bps", "up_line_bps"],
    format: rate, tick: scaled, least: 1e5,
  },
  { name: "Delay, ms", keys: ["receive_delay_ms", "delay_ms"], format: delay, tick: String, least: 10 },
  { name: "Loss", keys: ["receive_loss", "loss"], format: percent, tick: percent, least: 0.04 },
];

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

function clock(seconds, withSeconds) {
  const parts = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  if (withSeconds) parts.second = "2-digit";
  return new Date(1000 * seconds).toLocaleTimeString([], parts);
}

function plot({ name, keys, format, tick, least }, box) {
  const caption = el("p", "aside", name);
  const axis = {
    stroke: () => colour("aside"),
    grid: { stroke: () => colour("rule"), width: 1 },
    ticks: { show: false },
    font: "11px system-ui, sans-serif",
  };
  const series = keys.map((key, index) => {
    const way = index % 2 ? "up" : "down";
    const style = index < 2 ? { width: 1.5 } : { width: 1, dash: [5, 5] };
    if (key === "down_bps" || key === "up_bps") style.fill = () => `${colour(way)}22`;
    return { stroke: () => colour(way), points: { show: false }, ...style };
  });
  const pointAt = ({ cursor: { idx }, data }) => {
    caption.textContent = idx == null ? name
      : `${clock(data[0][idx], true)} ↓ ${format(data[1][idx])} ↑ ${format(data[2][idx])}`;
  };
  box.append(caption);
  const chart = new uPlot({
    width: box.clientWidth,
    height: HEIGHT,
    padding: [8, 8, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, setScale: false } },
    scales: { y: { range: (_, __, top) => [0, 1.08 * Math.max(top ?? 0, least)] } },
    axes: [
      { ...axis, size: 22, space: 70, values: (_, at, __, ___, step) => at.map((each) => clock(each, step < 60)) },
      { ...axis, size: 40, space: 26, values: (_, at) => at.map((each) => tick(each)) },
    ],
    series: [{}, ...series],
    hooks: { setCursor: [pointAt] },
  }, [[], ...keys.map(() => [])], box);
  return chart;
}

export class Charts {
  rows = [];

  constructor(parent) {
    this.boxes = CHARTS.map(() => el("div"));
    parent.append(el("div", "charts", ...this.boxes));
  }

  // The server's rows are timed by its own clock. The newest may be sent again, with more in it.
  add(rows, { now_s, figures }, span) {
    const { step, least, most } = SPANS[span];
    const until = rows[0]?.[0] ?? Infinity;
    this.rows = [...this.rows.filter(([at]) => at >= now_s - most && at < until), ...rows];
    // A row of nulls breaks the curve where the daemon was away.
    const broken = this.rows.flatMap((row, index) => {
      const isGap = this.rows[index + 1]?.[0] - row[0] > 2 * step;
      return isGap ? [row, [row[0] + step]] : [row];
    });
    const now = Date.now() / 1000;
    const times = broken.map(([at]) => now + at - now_s);
    const column = (key) => broken.map((row) => row[1 + figures.indexOf(key)] ?? null);
    this.plots ??= CHARTS.map((chart, index) => plot(chart, this.boxes[index]));
    this.plots.forEach((chart, index) => chart.batch(() => {
      chart.setSize({ width: this.boxes[index].clientWidth, height: HEIGHT });
      chart.setData([times, ...CHARTS[index].keys.map(column)], false);
      chart.setScale("x", { min: Math.min(times[0] ?? now, now - least), max: now });
    }));
  }
}
