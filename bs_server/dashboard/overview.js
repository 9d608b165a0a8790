// All cells at a glance. A click on one opens it below.

import { byId, figure, html, render } from "./dom.js";

function open(name) {
  byId("cell").value = name;
  byId("cell").dispatchEvent(new Event("change"));
}

function row(name) {
  const cells = ["terminals", "wide-only", "rate", "wide-only", "drift"].map((kind) => html("td", { class: kind }));
  const button = html("button", { class: "link", onclick: () => open(name) }, name);
  return html("tr", {}, html("th", { scope: "row" }, button), ...cells);
}

export const driftState = ({ is_idle, drift }) => (is_idle && drift.reports ? "idle" : drift.state);

export function showOverview(cells, isDamaged) {
  const body = byId("cells");
  byId("overview").hidden = cells.length < 2;
  // The rows stay while only their figures change, so that polling takes away no click.
  render(body, cells.map(({ name }) => name), () => cells.map(({ name }) => row(name)));
  cells.forEach((cell, at) => {
    const { name, terminals, silent_terminals, reports_per_second, recent } = cell;
    const state = isDamaged(cell) ? "damaged" : driftState(cell);
    const line = body.children[at];
    const texts = [terminals - silent_terminals, reports_per_second, recent?.expected_sum_rate, recent?.feedback_bits].map(figure);
    [...texts, state].forEach((text, column) => (line.children[column + 1].textContent = text));
    line.lastChild.className = state;
    line.setAttribute("aria-current", name === byId("cell").value);
  });
}
