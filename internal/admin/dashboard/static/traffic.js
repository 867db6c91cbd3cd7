// Rates, from the totals in one status after another.

import { $, text } from "./dom.js";
import { whole } from "./format.js";

const span = 60_000;

export class History {
  #last;
  points = [];

  // add returns the rates since the last totals: none at first, or if the proxy has restarted.
  add(totals) {
    const last = this.#last;
    this.#last = totals;
    const [from, to] = [Date.parse(last?.at), Date.parse(totals.at)];
    if (!(to > from) || totals.requests < last.requests) return { nodes: new Map() };

    const rate = (now, before = now) => (Math.max(now - before, 0) * 1000) / (to - from);
    const before = new Map(Object.entries(last.nodes));
    const point = { from, to, requests: rate(totals.requests, last.requests), errors: rate(totals.errors, last.errors) };
    this.points = [...this.points.filter((p) => p.to > to - span && p.to <= from), point];
    return { ...point, nodes: new Map(Object.entries(totals.nodes).map(([name, n]) => [name, rate(n, before.get(name))])) };
  }

  // interrupt leaves a break in the chart.
  interrupt() {
    this.#last = undefined;
  }
}

// roundUp gives a round number for the top of the chart.
function roundUp(n) {
  const step = 10 ** Math.floor(Math.log10(n));
  return Math.ceil(n / step) * step;
}

export function drawChart(points) {
  const top = roundUp(Math.max(10, ...points.map((p) => p.requests)));
  const x = (time) => Math.max(1 - (points.at(-1).to - time) / span, 0);
  const runs = [];
  points.forEach((p, i) => (points[i - 1]?.to === p.from ? runs.at(-1).push(p) : runs.push([p])));

  const line = (run, series) => {
    const y = (p) => 1 - Math.min(p[series] / top, 1);
    return `M${x(run[0].from)} ${y(run[0])}` + run.map((p) => `L${x(p.to)} ${y(p)}`).join("");
  };
  const draw = (id, path) => $(id).setAttribute("d", runs.map(path).join(""));
  draw("#chart-area", (run) => `${line(run, "requests")}V1H${x(run[0].from)}Z`);
  draw("#chart-requests", (run) => line(run, "requests"));
  draw("#chart-errors", (run) => (run.some((p) => p.errors > 0) ? line(run, "errors") : ""));
  text($("#chart-top"), `${whole(top)} a second`);
}
