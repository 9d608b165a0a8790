// The live view of one cell.

import { call } from "./api.js";
import { beamChart, lobe, useChart } from "./charts.js";
import { byId, count, figure, html, offer, render, svg } from "./dom.js";
import { action, warnings } from "./messages.js";
import { title } from "./models.js";
import { driftState, showOverview } from "./overview.js";
import { loadSlots, showSlots } from "./slots.js";

let beams = null;
// The address keeps the chosen cell over a reload.
let wanted = location.hash.slice(1);
let shown = null;
let isLoading = false;

document.addEventListener("activated", ({ detail }) => (wanted = detail.name));
byId("entry").addEventListener("input", showEntry);
byId("cell").addEventListener("change", () => (wanted = null));
for (const id of ["cell", "beam-snr"]) {
  byId(id).addEventListener("change", () => document.dispatchEvent(new Event("changed")));
}

byId("show-key").addEventListener("click", () => (byId("key").hidden = !byId("key").hidden));
byId("delete-cell").addEventListener("click", action(byId("cell-error"), () => {
  const name = byId("cell").value;
  return confirm(`Delete cell ${name} and its terminals?`) && call("DELETE", `cells/${name}?force=true`);
}));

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

async function showBeams(model, isCurrent) {
  offer(byId("beam-snr"), model.description.operating_points.map(({ snr_db }) => [snr_db, `${snr_db} dB`]));
  const path = `models/${model.id}/beams?snr_db=${byId("beam-snr").value}`;
  if (beams?.path === path) return;
  const { azimuth_deg, gain_db } = await call("GET", path);
  if (!isCurrent()) return;
  const peak = Math.ceil(Math.max(...gain_db.map((gains) => Math.max(...gains))));
  beams = { path, azimuth_deg, gain_db, peak };
  byId("entry").max = gain_db.length - 1;
  render(byId("beams"), path, () => gain_db.map((gains, index) =>
    html("button", { class: "quiet", "aria-label": `Entry ${index}`, onclick: () => pick(index) },
      svg("svg", { viewBox: "0 0 100 56" }, lobe(azimuth_deg, gains, peak, [50, 54], 52),
        svg("text", { x: 1, y: 14 }, String(index))))));
  pick(Math.min(Number(byId("entry").value), gain_db.length - 1));
}

// These take requests of their own. Until those are answered, another cell's must not show.
async function showDetails(cell, model, isLive) {
  const subject = `${cell.name} ${model.id} ${model.status}`;
  if (subject !== shown) {
    for (const part of document.querySelectorAll(".detail")) part.toggleAttribute("hidden", true);
    byId("cell-fault").textContent = "";
  }
  shown = subject;
  showSlots(cell, isLive && model.status === "ready");
  if (model.status !== "ready") {
    byId("cell-fault").textContent = `This cell cannot serve its terminals: ${model.error}`;
    return;
  }
  if (isLoading || !isLive) return;
  isLoading = true;
  const isCurrent = () => subject === shown && !document.body.classList.contains("stale");
  const results = await Promise.allSettled([showBeams(model, isCurrent), loadSlots(cell, isCurrent)]);
  isLoading = false;
  if (!isCurrent()) return;
  byId("cell-fault").textContent = results.find(({ reason }) => reason)?.reason.message ?? "";
  for (const part of document.querySelectorAll(".beams")) part.hidden = Boolean(results[0].reason);
}

export function showCell(cells, models, isLive) {
  const select = byId("cell");
  offer(select, cells.map(({ name }) => [name, name]));
  if (cells.some(({ name }) => name === wanted)) [select.value, wanted] = [wanted, null];
  if (select.value && location.hash !== `#${select.value}`) history.replaceState(null, "", `#${select.value}`);
  const modelOf = (cell) => models.find(({ id, description }) => id === cell?.model && description);
  showOverview(cells, (cell) => modelOf(cell)?.status === "damaged");
  const cell = cells.find(({ name }) => name === select.value);
  const model = modelOf(cell);
  byId("no-cell").hidden = Boolean(model);
  byId("cell-view").hidden = byId("cell-actions").hidden = select.hidden = !model;
  byId("cell-model").textContent = model ? `${title(model)} · ${model.id}` : "";
  if (!model) return;

  byId("attach-key").textContent = cell.attach_key;
  byId("no-terminal").hidden = cell.terminals > 0;
  byId("fleet-command").textContent = `gmmfb fleet --url ${location.origin} --cell ${cell.name}`;
  render(byId("cell-warnings"), cell.warnings, () => warnings(cell.warnings));
  const figures = { terminals: cell.terminals - cell.silent_terminals, rate: cell.reports_per_second, reports: cell.reports };
  for (const [id, value] of Object.entries(figures)) byId(id).textContent = figure(value);
  byId("silent").textContent = cell.silent_terminals ? `, and ${count(cell.silent_terminals, "silent one")}` : "";
  document.querySelector(".key.seen").textContent = cell.is_idle ? "earlier reports" : "recent reports";
  const { distance, threshold } = cell.drift;
  const state = driftState(cell);
  byId("drift").className = state;
  byId("drift").textContent = ["collecting", "idle"].includes(state) ? state : `${state} (${distance.toFixed(2)})`;
  byId("drift-threshold").textContent = threshold;
  const shares = [cell.index_use, cell.expected_index_use];
  const width = Math.round(byId("use").getBoundingClientRect().width);
  byId("use").setAttribute("viewBox", `0 0 ${width} 240`);
  render(byId("use"), [shares, width], () => useChart(...shares, width, pick));
  showDetails(cell, model, isLive);
}
