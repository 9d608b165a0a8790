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
let answer = null;
let silence = null;

// All that is shown comes from the last answer. Without a new one, no figure may look live.
function draw() {
  const since = answer ? ` What is shown is from ${answer.time.toLocaleTimeString()}.` : "";
  byId("connection").textContent = silence ? silence.message + since : "";
  document.body.classList.toggle("stale", Boolean(silence));
  if (!answer) return;
  const { datasets, models, cells } = answer;
  showDatasets(datasets);
  showModels(models, datasets, cells);
  showCell(cells, models, !silence);
  if (silence) for (const figure of document.querySelectorAll("dd, td")) figure.textContent = "–";
}

function noteAnswer(datasets, models, cells) {
  [answer, silence] = [{ datasets, models, cells, time: new Date() }, null];
  clear(byId("sign-in-error"));
  const before = records;
  records = JSON.stringify([datasets.map(({ id }) => id), models.map(({ id, status }) => [id, status]),
    cells.map(({ name, model, terminals }) => [name, model, terminals > 0])]);
  clearOutdated(records !== before);
}

function lock(locked) {
  if (locked) answer = null;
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
  } catch (error) {
    if (turn !== latest) return;
    if ([401, 403].includes(error.status)) {
      if (token.get()) byId("sign-in-error").textContent = "That is not the operator's token.";
      token.forget();
      silence = null;
      lock(true);
      return draw();
    }
    silence = error;
  }
  draw();
  if (turn === latest) timer = setTimeout(refresh, POLL_MS);
}

byId("sign-in").addEventListener("submit", action(byId("sign-in-error"), () => {
  const typed = byId("token").value.trim();
  if (!/^[ -~]+$/.test(typed)) throw new Error("A token has only ASCII characters; copy it again.");
  token.set(typed);
  byId("token").value = "";
}));
byId("sign-out").addEventListener("click", action(byId("sign-in-error"), () => {
  token.forget();
  lock(true);
}));
byId("cell").addEventListener("change", draw);
document.addEventListener("changed", refresh);
refresh();
