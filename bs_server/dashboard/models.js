// Start fits, watch them, and activate their models.

import { call, download } from "./api.js";
import { antennas, label } from "./datasets.js";
import { byId, count, html, offer, render } from "./dom.js";
import { action, clear, inPageWords, warnings } from "./messages.js";

const errors = byId("model-error");
const form = byId("fit");
let justUploaded = null;
let isFirstView = true;

document.addEventListener("uploaded", ({ detail }) => (justUploaded = detail.id));

form.addEventListener("input", () => clear(errors));
byId("cell-name").addEventListener("input", () => document.dispatchEvent(new Event("changed")));

// A name such as "a/b" or ".." would change the request's path before the server could refuse it.
function checked(name) {
  if (/^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$/.test(name)) return name;
  throw new Error(`"${name}" cannot name a cell; use up to 64 letters, digits, dots, dashes and ` +
    "underscores, starting with a letter or digit");
}

// Every way to put a model into a cell passes here. `coming` has the new model's antennas.
async function mayReplaceModel(name, coming) {
  const cell = await call("GET", `cells/${checked(name)}`).catch((error) => {
    if (error.status !== 404) throw error;
  });
  if (!cell) return true;
  const { description } = await call("GET", `models/${cell.model}`);
  const change = antennas(description) === antennas(coming) ? ""
    : ` Its model is for ${antennas(description)}, and the new one for ${antennas(coming)}.`;
  return confirm(`Replace the model of cell ${name}, which has ${count(cell.terminals, "terminal")}?${change}`);
}

const sizes = (text) => (text ? text.split("x").map(Number).concat(text.includes("x") ? [] : [1]) : null);

function announce(name) {
  byId("cell-name").value = ""; // The next fit may be only a trial.
  document.dispatchEvent(new CustomEvent("activated", { detail: { name } }));
}

form.addEventListener("submit", action(errors, async () => {
  const { dataset, scheme, snr_db, array, ...rest } = Object.fromEntries(new FormData(form));
  const cell = byId("cell-name").value.trim();
  const snrs = snr_db.split(",").map(Number);
  if (rest.snr_of === "median" && snrs.length > 1) throw new Error("The median terminal has one SNR; give only one");
  if (cell && !(await mayReplaceModel(cell, await call("GET", `datasets/${dataset}`)))) return false;
  await call("POST", "models", {
    dataset,
    scheme,
    bits: Number(rest.bits),
    pilots: Number(rest.pilots) || null,
    ...(rest.snr_of === "median" ? { median_snr_db: snrs[0] } : { snr_db: snrs }),
    link: rest.link,
    array: sizes(array),
    pilot_set: rest.pilot_set || null,
    pilot_split: sizes(rest.pilot_split),
    element_order: rest.element_order.trim() || null,
    refine: rest.refine || null,
    layers: Number(rest.layers) || null,
    cell: cell || null,
  });
  if (cell) announce(cell);
}));

export function title({ request, description }) {
  const { scheme, bits, pilots, array, link } = description ?? request;
  const parts = [scheme, `${bits} bits`, pilots && `${pilots} pilots`, array && `array ${array.join("x")}`,
    link === "nr" && "NR link"];
  return parts.filter(Boolean).join(", ");
}

function figures(description) {
  const { refinement, subbands, element_order, operating_points, median_snr_db } = description;
  const kilobytes = ({ download_bytes }) => `${(download_bytes / 1000).toFixed(1)} kB download`;
  const notes = [count(subbands, "subband"), `element order ${element_order}`, kilobytes(description)];
  return [
    ...operating_points.map(({ snr_db, expected_nse, no_feedback_nse, expected_throughput }) =>
      html("div", {}, `${snr_db} dB: the index alone gives ${(100 * expected_nse).toFixed(1)}% of capacity`,
        ` (${(100 * no_feedback_nse).toFixed(1)}% without feedback)`,
        expected_throughput == null ? "" : `, ${expected_throughput.toFixed(1)} bit/s/Hz`)),
    median_snr_db != null ? html("div", {}, `Near and far terminals, the median one at ${median_snr_db.toFixed(1)} dB`) : null,
    refinement && html("div", {}, `Longer reports: for ${refinement.use} MIMO, up to ${count(refinement.layers, "layer")}, ${kilobytes(refinement)}`),
    html("div", { class: "hint" }, `${notes.join(", ")}, fitted in ${description.fit_seconds} s`),
    ...warnings(description.warnings),
  ];
}

function buttons({ id, status, description }, target) {
  const button = (text, style, work) => html("button", { class: style, onclick: action(errors, work) }, text);
  const save = (text, path, name) => button(text, "quiet", () => download(`models/${id}/${path}`, name));
  const cancel = () => confirm(`Cancel the fit of model ${id}?`) && call("POST", `models/${id}/cancel`);
  if (["queued", "fitting"].includes(status)) return [button("Cancel", "quiet", cancel)];
  const remove = button("Delete", "quiet", () => confirm(`Delete model ${id}?`) && call("DELETE", `models/${id}`));
  if (status !== "ready") return [remove];
  const activate = async () =>
    (await mayReplaceModel(target, description)) && announce((await call("PUT", `cells/${target}`, { model: id })).name);
  return [
    button(`Activate in ${target}`, "", activate),
    save("Codebook .mat", "codebook?format=mat", `codebook-${id}.mat`),
    save("GMM .mat", "gmm?format=mat", `gmm-${id}.mat`),
    save("Model .npz", "file", `model-${id}.npz`),
    remove,
  ];
}

function row(model, cells, datasets, target) {
  const { id, status, error, request, description } = model;
  const plan = request.cell && ["queued", "fitting"].includes(status) ? `, then serves in cell ${request.cell}` : "";
  const state = cells.length && status === "ready" ? `active in ${cells.join(", ")}` : status + plan;
  const source = description?.dataset_name ?? datasets.find((one) => one.id === request.dataset)?.name;
  return html("li", { id: `model-${id}` }, html("div", {},
    html("strong", {}, title(model)),
    html("div", { class: "hint" }, `${id} · ${state} · from ${request.dataset ? label(request.dataset, source) : source ?? "an import"}`),
    error && html("div", { class: "error" }, inPageWords(error)),
    status === "fitting" ? html("progress", {}) : null,
    ...(description ? figures(description) : []),
    html("div", { class: "buttons" }, ...buttons(model, target))));
}

export function showModels(models, datasets, cells) {
  const select = form.elements.dataset;
  offer(select, datasets.toReversed().map(({ id, name }) => [id, label(id, name)]));
  if (datasets.some(({ id }) => id === justUploaded)) [select.value, justUploaded] = [justUploaded, null];

  // A first fit goes live by itself. Replacing the model of a running cell takes typing its name.
  if (isFirstView && !cells.length) byId("cell-name").value ||= "default";
  isFirstView = false;
  const target = byId("cell-name").value.trim() || byId("cell").value || cells[0]?.name || "default";
  const homes = (model) => cells.filter((cell) => cell.model === model.id).map((cell) => cell.name);
  const states = models.map((model) => [model.id, model.status, model.error, model.request.cell, homes(model), target]);
  render(byId("models"), states, () => models.toReversed().map((model) => row(model, homes(model), datasets, target)));
  for (const { id, progress } of models) {
    byId(`model-${id}`).querySelector("progress")?.setAttribute("value", progress);
  }
}
