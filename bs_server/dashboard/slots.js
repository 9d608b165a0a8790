// A cell over time: who was served in the last slots, and what that gave and cost.

import { call } from "./api.js";
import { byId, count, figure, html, render, svg } from "./dom.js";

const PREVIEW_MS = 3000;
const MOST_ROWS = 16;
const [LEFT, ROW, BARS] = [40, 14, 56];
const NARROWEST_SLOT = 9;
let preview = {};
let isPreviewing = false;
let rows = [];

const sum = (values) => values.reduce((total, value) => total + value, 0);

const shade = (share) => 0.2 + 0.8 * share;

function scale(best, top) {
  const steps = [0, 0.25, 0.5, 0.75, 1];
  return [
    svg("text", { x: LEFT - 8, y: top + 10 }, "0"),
    ...steps.map((share, at) =>
      svg("rect", { class: "bar", x: LEFT + 16 * at, y: top, width: 16, height: ROW - 2, "fill-opacity": shade(share) })),
    svg("text", { class: "caption", x: LEFT + 16 * steps.length + 5, y: top + 10 }, `${best} bit/s/Hz expected`),
  ];
}

// A row for each of the terminals that were served last, and a column for each slot.
function servedRows(slots, x, step, top) {
  const names = [...new Set(slots.toReversed().flatMap((slot) => slot.names))];
  // A terminal keeps its row for as long as it shows in the chart.
  const byNumber = (a, b) => a.localeCompare(b, "en", { numeric: true });
  rows = [...new Set([...rows.filter((name) => names.includes(name)), ...names])].slice(0, MOST_ROWS).sort(byNumber);
  const best = Math.ceil(Math.max(...slots.flatMap((slot) => slot.expected_rates), 1));
  const more = names.length > rows.length ? ` (${rows.length} of ${names.length})` : "";
  const parts = [svg("text", { class: "caption", x: 0, y: top + 11 }, `Served terminals${more}`)];
  const y = (row) => top + 18 + row * ROW;
  rows.forEach((name, row) => parts.push(svg("text", { x: LEFT / 2, y: y(row) + 10 }, name)));
  slots.forEach((slot, column) => slot.names.forEach((name, at) => {
    if (!rows.includes(name)) return;
    const rate = slot.expected_rates[at];
    const box = { class: "bar", x: x(column), y: y(rows.indexOf(name)), width: step - 2, height: ROW - 2 };
    parts.push(svg("rect", { ...box, "fill-opacity": shade(rate / best) },
      svg("title", {}, `${name} (${slot.terminals[at]}): ${count(slot.layers[at], "layer")}, ${rate.toFixed(1)} bit/s/Hz`)));
  }));
  return [[...parts, ...scale(best, y(rows.length) + 4)], y(rows.length + 1) + 10];
}

function bars(values, caption, style, x, step, top) {
  const largest = Math.ceil(Math.max(...values, 1));
  const bottom = top + 20 + BARS;
  const parts = [
    svg("text", { class: "caption", x: 0, y: top + 11 }, caption),
    svg("text", { x: LEFT / 2, y: bottom - BARS + 8 }, String(largest)),
    svg("text", { x: LEFT / 2, y: bottom }, "0"),
  ];
  values.forEach((value, column) => {
    if (value === null) return;
    const height = (BARS * value) / largest;
    parts.push(svg("rect", { class: style, x: x(column), y: bottom - height, width: step - 2, height },
      svg("title", {}, value.toLocaleString("en", { maximumFractionDigits: 1 }))));
  });
  return [parts, bottom + 8];
}

// It is drawn at the width that it is shown at, with as many slots as fit.
function drawHistory(all) {
  const chart = byId("history");
  const width = Math.round(byId("cell-view").getBoundingClientRect().width);
  const slots = all.slice(-Math.floor((width - LEFT) / NARROWEST_SLOT));
  const step = (width - LEFT) / Math.max(slots.length, 20);
  const x = (column) => LEFT + column * step;
  render(chart, [slots.at(-1).number, slots.at(-1).time, width], () => {
    const [served, belowServed] = servedRows(slots, x, step, 0);
    const rates = slots.map((slot) => sum(slot.expected_rates));
    const [gain, belowGain] = bars(rates, "Expected throughput of the cell, bit/s/Hz", "bar", x, step, belowServed);
    const bits = slots.map((slot) => slot.feedback_bits);
    const [cost, bottom] = bars(bits, "Feedback from all terminals, bits", "cost", x, step, belowGain);
    chart.setAttribute("viewBox", `0 0 ${width} ${bottom + 10}`);
    const ended = new Date(1000 * slots.at(-1).time).toLocaleTimeString();
    const span = `slots ${slots[0].number} to ${slots.at(-1).number}, the last at ${ended}`;
    return [...served, ...gain, ...cost, svg("text", { x: (LEFT + width) / 2, y: bottom + 6 }, span)];
  });
}

// While nobody schedules the cell, ask whom the next slot would serve. Nothing waits for the answer.
async function askForPreview({ name, model }) {
  isPreviewing = true;
  const time = Date.now();
  try {
    const slot = await call("POST", `cells/${name}/schedule?format=json`, { preview: true });
    const named = (id) => call("GET", `terminals/${id}`).then((terminal) => terminal.name, () => "gone");
    const names = await Promise.all(slot.terminals.map(named));
    const served = names.map((short, at) => [short, slot.terminals[at], slot.layers[at], slot.expected_rates[at]]);
    preview = { name, model, served, time };
  } catch (error) {
    preview = { name, model, error, time };
  }
  isPreviewing = false;
}

export async function loadSlots(cell, isCurrent) {
  const { items } = await call("GET", `cells/${cell.name}/slots`);
  if (!isCurrent()) return;
  const slots = items.slice(items.findLastIndex((slot) => slot.model !== cell.model) + 1);
  byId("history").toggleAttribute("hidden", !slots.length);
  if (slots.length) drawHistory(slots);
}

// Each figure is of this cell and of the last seconds, or else it is blank.
export function showSlots(cell, isLive) {
  const recent = isLive ? cell.recent : null;
  const age = preview.name === cell.name && preview.model === cell.model ? Date.now() - preview.time : Infinity;
  const wantsPreview = isLive && !recent && !cell.is_idle;
  if (wantsPreview && !isPreviewing && (age > PREVIEW_MS || !preview.served?.length)) askForPreview(cell);
  const { served = [], error } = wantsPreview && age < 2 * PREVIEW_MS ? preview : {};

  const rate = recent?.expected_sum_rate ?? (served.length ? sum(served.map((one) => one.at(-1))) : null);
  byId("cell-rate").textContent = rate?.toFixed(1) ?? "–";
  byId("delivered").hidden = recent?.delivered_sum_rate == null;
  byId("delivered-rate").textContent = recent?.delivered_sum_rate?.toFixed(1) ?? "–";
  byId("cell-bits").textContent = figure(recent?.feedback_bits);
  const next = served.length ? "The throughput is that of the next slot, which would serve:" : error?.message ?? "";
  byId("slot-title").textContent = recent
    ? `Throughput and feedback are means over the last ${recent.seconds} s under this model: ${count(recent.slots, "slot")}.`
    : `No slot has been served lately. ${cell.is_idle ? "No terminal has a recent report." : next}`;
  byId("slots").hidden = !isLive;
  render(byId("served"), served, () => served.map(([name, id, layers, its]) =>
    html("li", { title: id }, html("strong", {}, name), ` ${count(layers, "layer")}, ${its.toFixed(1)} bit/s/Hz`)));
}
