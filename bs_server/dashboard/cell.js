// The live view of one cell.

import { call } from "./api.js";
import { beamChart, lobe, useChart } from "./charts.js";
import { action, byId, html, offer, render, svg, warnings } from "./dom.js";
import { title } from "./models.js";

const PREVIEW_MS = 3000;
let beams = null;
let preview = {};
let justActivated = null;

document.addEventListener("activated", ({ detail }) => (justActivated = detail.name));
byId("entry").addEventListener("input", showEntry);
for (const id of ["cell", "beam-snr"]) {
  byId(id).addEventListener("change", () => document.dispatchEvent(new Event("changed")));
}

byId("show-key").addEventListener("click", () => (byId("key").hidden = !byId("key").hidden));
byId("delete-cell").addEventListener("click", action(byId("cell-error"), () => {
  const name = byId("cell").value;
  return confirm(`Delete cell ${name} and its terminals?`) && call("DELETE", `cells/${name}?force=true`);
}));

// The slot that was scheduled last or, while nobody schedules the cell, the one that would be next.
async function showSlot({ name, terminals, reports, last_slot }) {
  const isDue = preview.name !== name || Date.now() - preview.time > PREVIEW_MS || !preview.slot.terminals.length;
  if (!last_slot && terminals && reports && isDue) {
    const slot = await call("POST", `cells/${name}/schedule?format=json`, { preview: true });
    preview = { name, slot, time: Date.now() };
  }
  const slot = last_slot ?? (terminals && preview.name === name ? preview.slot : null);
  const served = (slot?.terminals ?? []).map((id, at) =>
    [id, slot.layers[at], slot.mcs ? `, MCS ${slot.mcs[at]}` : "", slot.expected_rates[at].toFixed(1)]);
  byId("cell-rate").textContent = served.length ? slot.expected_sum_rate.toFixed(1) : "–";
  const heading = last_slot ? "Served in the last slot" : "Would be served in the next slot";
  byId("slot-title").textContent = served.length ? heading : "No terminal has a recent report, so none is served.";
  render(byId("served"), served, () => served.map(([id, layers, mcs, rate]) =>
    html("li", {}, html("code", {}, id), ` ${layers} layer(s)${mcs}, ${rate} bit/s/Hz`)));
}

function pick(index) {
  byId("entry").value = index;
  showEntry();
}

function showEntry() {
  const chosen = Number(byId("entry").value);
  if (!beams?.gain_db[chosen]) return;
  byId("beam").replaceChildren(...beamChart(beams.azimuth_deg, beams.gain_db[chosen], beams.peak));
  [...byId("beams").children].forEach((button, at) => button.setAttribute("aria-pressed", at === chosen));
}

async function showBeams(model) {
  offer(byId("beam-snr"), model.description.operating_points.map(({ snr_db }) => [snr_db, `${snr_db} dB`]));
  const path = `models/${model.id}/beams?snr_db=${byId("beam-snr").value}`;
  if (beams?.path === path) return;
  const { azimuth_deg, gain_db } = await call("GET", path);
  const peak = Math.ceil(Math.max(...gain_db.map((gains) => Math.max(...gains))));
  beams = { path, azimuth_deg, gain_db, peak };
  byId("entry").max = gain_db.length - 1;
  render(byId("beams"), path, () => gain_db.map((gains, index) =>
    html("button", { class: "quiet", "aria-label": `Entry ${index}`, onclick: () => pick(index) },
      svg("svg", { viewBox: "0 0 100 56" }, lobe(azimuth_deg, gains, peak, [50, 54], 52),
        svg("text", { x: 1, y: 14 }, String(index))))));
  pick(Math.min(Number(byId("entry").value), gain_db.length - 1));
}

export async function showCell(cells, models) {
  const select = byId("cell");
  offer(select, cells.map(({ name }) => [name, name]));
  if (cells.some(({ name }) => name === justActivated)) [select.value, justActivated] = [justActivated, null];
  const cell = cells.find(({ name }) => name === select.value);
  const model = models.find(({ id, description }) => id === cell?.model && description);
  byId("no-cell").hidden = Boolean(model);
  byId("cell-view").hidden = byId("cell-actions").hidden = select.hidden = !model;
  byId("cell-model").textContent = model ? `${title(model)} · ${model.id}` : "";
  if (!model) return;

  byId("attach-key").textContent = cell.attach_key;
  render(byId("cell-warnings"), cell.warnings, () => warnings(cell.warnings));
  const figures = { terminals: cell.terminals, rate: cell.reports_per_second, reports: cell.reports };
  for (const [id, value] of Object.entries(figures)) {
    byId(id).textContent = value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
  }
  const { state, distance, threshold } = cell.drift;
  byId("drift").className = state;
  byId("drift").textContent = state === "collecting" ? state : `${state} (${distance.toFixed(2)})`;
  byId("drift").title = `Fit again when the distance stays above ${threshold}`;
  const shares = [cell.index_use, cell.expected_index_use];
  const width = Math.round(byId("use").getBoundingClientRect().width);
  byId("use").setAttribute("viewBox", `0 0 ${width} 240`);
  render(byId("use"), [shares, width], () => useChart(...shares, width, pick));
  if (model.status === "ready") await Promise.all([showBeams(model), showSlot(cell)]);
}
