// A cell over time: who was served in the last slots, and what that gave and cost.

import { call } from "./api.js";
import { byId, count, figure, html, render, svg } from "./dom.js";

const PREVIEW_MS = 3000;
const MOST_ROWS = 16;
const [LEFT, ROW, BARS] = [40, 14, 56];
const NARROWEST_SLOT = 9;
let preview = {};

const sum = (values) => values.reduce((total, value) => total + value, 0);

// A row for each of the terminals that were served most, and a column for each slot.
function servedRows(slots, x, step, top) {
  const totals = new Map();
  for (const { names, expected_rates } of slots) {
    names.forEach((name, at) => totals.set(name, (totals.get(name) ?? 0) + expected_rates[at]));
  }
  const rows = [...totals.keys()].sort((a, b) => totals.get(b) - totals.get(a)).slice(0, MOST_ROWS)
    .sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  const best = Math.max(...slots.flatMap((slot) => slot.expected_rates), 1e-9);
  const more = totals.size > rows.length ? ` (the busiest ${rows.length} of ${totals.size})` : "";
  const parts = [svg("text", { class: "caption", x: 0, y: top + 11 }, `Served terminals${more}, coloured by rate`)];
  const y = (row) => top + 18 + row * ROW;
  rows.forEach((name, row) => parts.push(svg("text", { x: LEFT / 2, y: y(row) + 10 }, name)));
  slots.forEach((slot, column) => slot.names.forEach((name, at) => {
    if (!rows.includes(name)) return;
    const rate = slot.expected_rates[at];
    const box = { class: "bar", x: x(column), y: y(rows.indexOf(name)), width: step - 2, height: ROW - 2 };
    parts.push(svg("rect", { ...box, "fill-opacity": 0.25 + (0.75 * rate) / best },
      svg("title", {}, `${name} (${slot.terminals[at]}): ${count(slot.layers[at], "layer")}, ${rate.toFixed(1)} bit/s/Hz`)));
  }));
  return [parts, y(rows.length) + 6];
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
    const bits = slots.map((slot) => slot.feedback_bits ?? 0);
    const [cost, bottom] = bars(bits, "Feedback from all terminals, bits", "cost", x, step, belowGain);
    chart.setAttribute("viewBox", `0 0 ${width} ${bottom + 10}`);
    const span = `slots ${slots[0].number} to ${slots.at(-1).number}, the newest on the right`;
    return [...served, ...gain, ...cost, svg("text", { x: (LEFT + width) / 2, y: bottom + 6 }, span)];
  });
}

// While nobody schedules the cell, show whom the next slot would serve.
async function nextSlot({ name, terminals, reports }) {
  if (!terminals || !reports) return [];
  if (preview.name !== name || Date.now() - preview.time > PREVIEW_MS || !preview.served.length) {
    const slot = await call("POST", `cells/${name}/schedule?format=json`, { preview: true });
    const named = (id) => call("GET", `terminals/${id}`).then((terminal) => terminal.name, () => "gone");
    const names = await Promise.all(slot.terminals.map(named));
    const served = names.map((short, at) => [short, slot.terminals[at], slot.layers[at], slot.expected_rates[at]]);
    preview = { name, served, time: Date.now() };
  }
  return preview.served;
}

export async function showSlots(cell) {
  const { recent } = cell;
  const { items } = await call("GET", `cells/${cell.name}/slots`);
  byId("history").toggleAttribute("hidden", !items.length);
  if (items.length) drawHistory(items);

  const served = recent ? [] : await nextSlot(cell);
  const rate = recent?.expected_sum_rate ?? (served.length ? sum(served.map((one) => one.at(-1))) : null);
  byId("cell-rate").textContent = rate?.toFixed(1) ?? "–";
  byId("cell-bits").textContent = figure(recent?.feedback_bits);
  const idle = served.length ? "The next slot would serve:" : "No terminal has a recent report.";
  byId("slot-title").textContent = recent ? "" : `Nobody is asking for this cell's schedule. ${idle}`;
  render(byId("served"), served, () => served.map(([name, id, layers, its]) =>
    html("li", { title: id }, html("strong", {}, name), ` ${count(layers, "layer")}, ${its.toFixed(1)} bit/s/Hz`)));
}
