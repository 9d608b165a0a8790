// Upload a file, and show how each dataset was read.

import { call } from "./api.js";
import { action, byId, count, html, render, warnings } from "./dom.js";

const errors = byId("upload-error");
const drop = byId("drop");
let file = null;

async function upload() {
  if (!file) return;
  const given = [...new FormData(byId("upload"))].filter(([, value]) => value.trim());
  const query = new URLSearchParams([...given, ["name", file.name]]);
  const bar = byId("upload-progress");
  // Once everything is sent, the bar has no value while the server reads the file.
  const show = (share) => (share < 1 ? (bar.value = share) : bar.removeAttribute("value"));
  bar.hidden = byId("upload-again").disabled = false;
  try {
    const dataset = await call("POST", `datasets?${query}`, file, show);
    document.dispatchEvent(new CustomEvent("uploaded", { detail: dataset }));
  } finally {
    bar.hidden = true;
  }
}

byId("upload").addEventListener("submit", action(errors, upload));
byId("file").addEventListener("change", action(errors, ({ target }) => {
  [file] = target.files;
  target.value = "";
  return upload();
}));
drop.addEventListener("dragover", (event) => {
  event.preventDefault();
  drop.classList.add("over");
});
drop.addEventListener("dragleave", () => drop.classList.remove("over"));
drop.addEventListener("drop", action(errors, ({ dataTransfer }) => {
  drop.classList.remove("over");
  [file] = dataTransfer.files;
  return upload();
}));

function row(dataset) {
  const { id, name, terminals, slots, subbands, n_rx, n_tx, variable, axes, mean_power } = dataset;
  const each = `${count(slots, "slot")}, ${count(subbands, "subband")} and ${n_rx} × ${n_tx} antennas`;
  const remove = action(errors, () => confirm(`Delete ${name ?? id}?`) && call("DELETE", `datasets/${id}`));
  return html("li", {},
    html("div", {},
      html("strong", {}, name ?? id),
      html("div", {}, `${count(terminals, "terminal")}, each with ${each}`),
      html("div", { class: "hint" }, `${variable} read as ${axes}; mean power ${mean_power.toPrecision(4)}`),
      ...warnings(dataset.warnings)),
    html("button", { class: "quiet", onclick: remove }, "Delete"));
}

export function showDatasets(datasets) {
  render(byId("datasets"), datasets, () => datasets.toReversed().map(row));
}
