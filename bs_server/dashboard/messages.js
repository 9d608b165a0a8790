// What the operator is told: in the page's own words, beside the control, and only while it is true.

import { html } from "./dom.js";

const DOUBLE_CLICK_MS = 700;
const OTHER_NAMES = { median_snr_db: "snr_db" };
const OTHER_WORDS = { expected_nse: "the share of capacity", n_tx: "base-station antennas", n_rx: "terminal antennas" };
const failures = new Map();

// The base station names options as in `layout=csinet`. Name them by their fields' labels,
// and leave out the advice in brackets that is meant for other clients.
export function inPageWords(whole) {
  const text = whole.replace(/ \((in Python|curl)\b([^()]|\([^()]*\))*\)/g, "");
  return text.replace(/'[^']*'(?!\w)|(?<![\w./-])([a-z]+(?:_[a-z]+)*)(?:=([\w*:-]+(?:[,.][\w*:-]+)*))?(?![\w/=])/g, (all, name, value, at) => {
    if (!name) return all;
    // A bare word is an option only if it cannot be English, or if the text asks for it.
    const isOption = value || name.includes("_") || /\b(pass|in|with) $/.test(text.slice(0, at)) || at === 0;
    const field = document.querySelector(`form [name="${OTHER_NAMES[name] ?? name}"]`);
    if (!isOption || !field) return OTHER_WORDS[name] ?? all;
    const label = `“${field.closest("label").firstChild.textContent.trim()}”`;
    const choice = [...(field.options ?? [])].find((option) => option.value === value);
    return value ? `${label}: ${choice?.textContent ?? value}` : label;
  }).replace(/\b(p)ass “/gi, (_, first) => `${first === "P" ? "S" : "s"}et “`);
}

export const warnings = (texts) => texts.map((text) => html("div", { class: "warning" }, inPageWords(text)));

export function clear(box) {
  box.textContent = "";
  failures.delete(box);
}

// The base station has answered. If its records have changed, a conflict among them may be over.
export function clearOutdated(haveChanged) {
  for (const [box, { status }] of failures) {
    if (haveChanged && [404, 409, 410, 429, 507].includes(status)) clear(box);
  }
}

// An event handler that shows its failure in `box`, moved beside the control, then asks for a refresh.
export function action(box, work) {
  let isBusy = false;
  let doneAt = -Infinity;
  return async (event) => {
    event.preventDefault();
    const control = event.currentTarget;
    const home = control.closest("li")?.id;
    const isPress = ["click", "submit"].includes(event.type);
    if (isPress && (isBusy || event.timeStamp - doneAt < DOUBLE_CLICK_MS)) return;
    isBusy = true;
    clear(box);
    try {
      // A question that was answered with no leaves nothing to repeat.
      if ((await work(event)) !== false) doneAt = event.timeStamp;
      control.addEventListener("input", () => (doneAt = -Infinity), { once: true });
    } catch (error) {
      // A list may have been rebuilt meanwhile, so its row is looked up again.
      const place = document.getElementById(home)?.querySelector(".buttons") ?? control.closest("#drop, .title, form");
      if (place && !place.contains(box)) place.after(box);
      box.textContent = inPageWords(error.message);
      failures.set(box, error);
      box.scrollIntoView({ block: "nearest" });
    }
    isBusy = false;
    document.dispatchEvent(new Event("changed"));
  };
}
