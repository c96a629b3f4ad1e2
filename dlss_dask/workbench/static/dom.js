// Class names are users' text, so they only ever reach the page through textContent.

export const byId = (id) => document.getElementById(id);

export function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

export function addSwatch(parent, color) {
  add(parent, "b", { className: "swatch" }).style.background = color;
}

export function onSubmit(id, handle) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    handle();
  });
}

export const onClick = (id, handle) => byId(id).addEventListener("click", () => handle());

export const countText = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export const percent = (share) => `${(100 * share).toFixed(share > 0 && share < 0.1 ? 1 : 0)}%`;

const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** The unit that keeps an area's number short, and its size in square metres. */
export function areaUnit(m2) {
  if (m2 >= 1e7) return ["km²", 1e6];
  return m2 >= 1e4 ? ["ha", 1e4] : ["m²", 1];
}

/** In pixels where their size is unknown. */
export function areaText({ pixels, m2 }) {
  if (m2 === null) return `${short.format(pixels)} px`;
  const [unit, size] = areaUnit(m2);
  return `${short.format(m2 / size)} ${unit}`;
}
