// Build elements. Strings always become text nodes, so nothing that a user typed is ever markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child !== null));
  return node;
}

export const html = (tag, attributes, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const figure = (value) => value?.toLocaleString("en", { maximumFractionDigits: value < 100 ? 1 : 0 }) ?? "–";

export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

// Move the keyboard's focus to the same control of a rebuilt list, or else to its row or the list.
function keepingFocus(parent, rebuild) {
  const focused = document.activeElement;
  if (focused === parent || !parent.contains(focused)) return rebuild();
  const nameOf = (control) => control.getAttribute("aria-label") ?? control.textContent;
  const home = focused.closest("[id]").id;
  rebuild();
  const row = byId(home) ?? parent;
  const target = [...row.querySelectorAll("button")].find((one) => nameOf(one) === nameOf(focused)) ?? row;
  if (target === row) row.tabIndex = -1;
  target.focus({ preventScroll: true });
}

// Rebuild only when `data` has changed, so that polling takes away no click.
const shown = new WeakMap();
export function render(parent, data, build) {
  const state = JSON.stringify(data);
  if (shown.get(parent) === state) return;
  shown.set(parent, state);
  keepingFocus(parent, () => parent.replaceChildren(...build()));
}

// Fill a <select> from [value, label] pairs, and keep the choice if it still exists.
export function offer(select, choices) {
  const chosen = select.value;
  render(select, choices, () => choices.map(([value, label]) => html("option", { value }, label)));
  if (choices.some(([value]) => String(value) === chosen)) select.value = chosen;
}
