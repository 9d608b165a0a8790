// Poll the base station, and ask for the token when it wants one.

import { list, token } from "./api.js";
import { showCell } from "./cell.js";
import { showDatasets } from "./datasets.js";
import { byId } from "./dom.js";
import { action, clear, clearOutdated } from "./messages.js";
import { showModels } from "./models.js";

const POLL_MS = 1000;
let timer = null;
let latest = 0;
let records = null;
let answeredAt = null;

// Without an answer, no figure may look live.
function showSilence(error) {
  const since = answeredAt ? ` What is shown is from ${answeredAt.toLocaleTimeString()}.` : "";
  byId("connection").textContent = error ? error.message + since : "";
  document.body.classList.toggle("stale", Boolean(error));
  if (error) for (const figure of document.querySelectorAll("dd, td")) figure.textContent = "–";
}

function noteAnswer(datasets, models, cells) {
  answeredAt = new Date();
  showSilence(null);
  clear(byId("sign-in-error"));
  const before = records;
  records = JSON.stringify([datasets.map(({ id }) => id), models.map(({ id, status }) => [id, status]),
    cells.map(({ name, model, terminals }) => [name, model, terminals > 0])]);
  clearOutdated(records !== before);
}

function lock(locked) {
  byId("sign-in").hidden = !locked;
  document.querySelector("main").hidden = locked;
  byId("sign-out").hidden = locked || !token.get();
}

async function refresh() {
  clearTimeout(timer);
  const turn = ++latest;
  try {
    const [datasets, models, cells] = await Promise.all(["datasets", "models", "cells"].map(list));
    if (turn !== latest) return;
    lock(false);
    noteAnswer(datasets, models, cells);
    showDatasets(datasets);
    showModels(models, datasets, cells);
    showCell(cells, models);
  } catch (error) {
    if (turn !== latest) return;
    if ([401, 403].includes(error.status)) {
      if (token.get()) byId("sign-in-error").textContent = "That is not the operator's token.";
      token.forget();
      showSilence(null);
      lock(true);
      return;
    }
    showSilence(error);
  }
  if (turn === latest) timer = setTimeout(refresh, POLL_MS);
}

byId("sign-in").addEventListener("submit", action(byId("sign-in-error"), () => {
  const typed = byId("token").value.trim();
  if (!/^[ -~]+$/.test(typed)) throw new Error("A token has only ASCII characters; copy it again.");
  token.set(typed);
  byId("token").value = "";
}));
byId("sign-out").addEventListener("click", action(byId("sign-in-error"), token.forget));
document.addEventListener("changed", refresh);
refresh();
