// Upload a file, and show how each dataset was read.

import { call } from "./api.js";
import { byId, count, html, render } from "./dom.js";
import { action, warnings } from "./messages.js";

const errors = byId("upload-error");
const drop = byId("drop");
const form = byId("upload");
const edited = new Set();
let file = null;
let justRead = null;

form.addEventListener("input", ({ target }) => edited.add(target));

// Options describe one file. Only those that were set since the last one apply to the next.
function choose(files) {
  if (files.length > 1) throw new Error("Choose one file. `gmmfb upload FOLDER` joins several");
  if (!files.length) return false;
  [file] = files;
  const kept = [...edited].map((field) => [field, field.value]);
  form.reset();
  for (const [field, value] of kept) field.value = value;
  return upload();
}

async function upload() {
  edited.clear();
  const given = [...new FormData(form)].filter(([, value]) => value.trim());
  const query = new URLSearchParams([...given, ["name", file.name]]);
  const bar = byId("upload-progress");
  // Once everything is sent, the bar has no value while the server reads the file.
  const show = (share) => (share < 1 ? (bar.value = share) : bar.removeAttribute("value"));
  bar.hidden = byId("upload-again").disabled = false;
  byId("upload-again").textContent = `Read ${file.name} again`;
  bar.scrollIntoView({ block: "nearest" });
  try {
    const dataset = await call("POST", `datasets?${query}`, file, { onProgress: show, timeout: 0 });
    justRead = dataset.id;
    document.dispatchEvent(new CustomEvent("uploaded", { detail: dataset }));
  } finally {
    bar.hidden = true;
  }
}

form.addEventListener("submit", action(errors, upload));
byId("file").addEventListener("change", action(errors, ({ target }) => {
  const files = [...target.files];
  target.value = "";
  return choose(files);
}));
drop.addEventListener("dragover", (event) => {
  event.preventDefault();
  drop.classList.add("over");
});
drop.addEventListener("dragleave", () => drop.classList.remove("over"));
drop.addEventListener("drop", action(errors, ({ dataTransfer }) => {
  drop.classList.remove("over");
  return choose([...dataTransfer.files]);
}));

// One file may be read several times, so the start of its id is a part of a dataset's name.
export const label = (id, name) => (name ? `${name} (${id.slice(0, 4)})` : id);

export const antennas = ({ n_rx, n_tx }) => `${n_tx} antennas at the base station and ${n_rx} at a terminal`;

function choices({ normalize, array, element_order, estimation_snr_db }) {
  return [array && `array ${array.join("x")}`, element_order && `element order ${element_order}`,
    normalize === "sample" && "each terminal at unit power",
    estimation_snr_db != null && `estimates at ${estimation_snr_db} dB`].filter(Boolean);
}

function row(dataset) {
  const { id, name, terminals, slots, subbands, variable, axes, mean_power } = dataset;
  const each = `${count(slots, "slot")} and ${count(subbands, "subband")}; ${antennas(dataset)}`;
  const remove = action(errors, () => confirm(`Delete ${label(id, name)}?`) && call("DELETE", `datasets/${id}`));
  return html("li", { id: `dataset-${id}` },
    html("div", {},
      html("strong", {}, name ?? id), name && html("span", { class: "hint" }, ` (${id.slice(0, 4)})`),
      html("div", {}, `${count(terminals, "terminal")}, each with ${each}`),
      html("div", { class: "hint" }, [`${variable} read as ${axes}`, `mean power ${mean_power.toPrecision(4)}`, ...choices(dataset)].join("; ")),
      ...warnings(dataset.warnings),
      html("div", { class: "buttons" }, html("button", { class: "quiet", onclick: remove }, "Delete"))));
}

export function showDatasets(datasets) {
  byId("no-dataset").hidden = datasets.length > 0;
  render(byId("datasets"), datasets, () => datasets.toReversed().map(row));
  if (!byId(`dataset-${justRead}`)) return;
  byId(`dataset-${justRead}`).scrollIntoView({ block: "nearest" });
  justRead = null;
}
