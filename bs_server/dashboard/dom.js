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

export const warnings = (texts) => texts.map((text) => html("div", { class: "warning" }, text));

// Rebuild only when `data` has changed, so that polling takes away neither focus nor a click.
const shown = new WeakMap();
export function render(parent, data, build) {
  const state = JSON.stringify(data);
  if (shown.get(parent) === state) return;
  shown.set(parent, state);
  parent.replaceChildren(...build());
}

// Fill a <select> from [value, label] pairs, and keep the choice if it still exists.
export function offer(select, choices) {
  const chosen = select.value;
  render(select, choices, () => choices.map(([value, label]) => html("option", { value }, label)));
  if (choices.some(([value]) => String(value) === chosen)) select.value = chosen;
}

// An event handler that shows its failure in `box`, then asks for a refresh.
export const action = (box, work) => async (event) => {
  event.preventDefault();
  box.textContent = "";
  try {
    await work(event);
  } catch (error) {
    box.textContent = error.message;
  }
  document.dispatchEvent(new Event("changed"));
};
