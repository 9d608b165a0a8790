// Start fits, watch them, and activate their models.

import { call } from "./api.js";
import { action, byId, html, offer, render } from "./dom.js";

const errors = byId("model-error");
const form = byId("fit");
let justUploaded = null;

document.addEventListener("uploaded", ({ detail }) => (justUploaded = detail.id));

form.addEventListener("submit", action(errors, () => {
  const { dataset, scheme, bits, pilots, snr_db, array } = Object.fromEntries(new FormData(form));
  return call("POST", "models", {
    dataset,
    scheme,
    bits: Number(bits),
    pilots: pilots ? Number(pilots) : null,
    snr_db: snr_db.split(",").map(Number),
    array: array ? [...array.split("x").map(Number), 1].slice(0, 2) : null,
  });
}));

export function title({ request, description }) {
  const { scheme, bits, pilots } = description ?? request;
  return `${scheme}, ${bits} bits${pilots ? `, ${pilots} pilots` : ""}`;
}

function details({ status, error, description }) {
  if (error) return [html("div", { class: "error" }, error)];
  if (!description) return status === "fitting" ? [html("progress", {})] : [];
  const kilobytes = (description.download_bytes / 1000).toFixed(1);
  return [
    ...description.operating_points.map(({ snr_db, expected_nse, no_feedback_nse }) =>
      html("div", {}, `${snr_db} dB: expect nSE ${expected_nse.toFixed(3)}`,
        ` (no feedback ${no_feedback_nse.toFixed(3)})`)),
    html("div", { class: "hint" }, `${kilobytes} kB download, fitted in ${description.fit_seconds} s`),
  ];
}

function row(model, cells) {
  const { id, status } = model;
  const button = (label, style, work) => html("button", { class: style, onclick: action(errors, work) }, label);
  const activate = async () => {
    const cell = await call("PUT", `cells/${encodeURIComponent(byId("cell-name").value)}`, { model: id });
    document.dispatchEvent(new CustomEvent("activated", { detail: cell }));
  };
  const state = cells.length ? `active in ${cells.join(", ")}` : status;
  return html("li", { id: `model-${id}` },
    html("div", {}, html("strong", {}, title(model)), html("span", { class: "hint" }, ` · ${id} · ${state}`),
      ...details(model)),
    status === "ready" ? button("Activate", "", activate) : null,
    ["queued", "fitting"].includes(status)
      ? button("Cancel", "quiet", () => call("POST", `models/${id}/cancel`))
      : button("Delete", "quiet", () => confirm(`Delete model ${id}?`) && call("DELETE", `models/${id}`)));
}

export function showModels(models, datasets, cells) {
  const select = form.elements.dataset;
  offer(select, datasets.toReversed().map(({ id, name }) => [id, name ?? id]));
  if (datasets.some(({ id }) => id === justUploaded)) [select.value, justUploaded] = [justUploaded, null];

  const homes = (model) => cells.filter((cell) => cell.model === model.id).map((cell) => cell.name);
  const states = models.map((model) => [model.id, model.status, homes(model)]);
  render(byId("models"), states, () => models.toReversed().map((model) => row(model, homes(model))));
  for (const { id, progress } of models) {
    byId(`model-${id}`).querySelector("progress")?.setAttribute("value", progress);
  }
}
