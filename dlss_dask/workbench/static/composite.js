// Which three bands the image shows, and how they are stretched.

import { showError } from "./commands.js";
import { add, byId, onClick } from "./dom.js";
import { get, post } from "./requests.js";
import { state } from "./state.js";
import { redraw } from "./tiles.js";
import { visibleWindow } from "./view.js";

const OWN = "Your three";
const MAX_LISTED = 40; // bands; of more, one is sooner typed than found in a list
let fields = [];
let bands = [];
let query = "";
let asked = 0;

export const imageQuery = () => query;

async function stretch(part) {
  const [turn, shown] = [(asked += 1), bands.join(",")];
  const window = (part ?? [0, 0, ...state.facts.shape]).join(",");
  const limits = await get("limits", { window, bands: shown, clip: byId("stretch").value });
  if (turn !== asked) return;
  query = String(new URLSearchParams({ bands: shown, limits: limits.join(",") }));
  redraw();
}

const position = (band) => Number(state.facts.positions[band].toFixed(1));

function show(chosen) {
  bands = chosen;
  fields.forEach((field, place) => {
    if (field.options) field.selectedIndex = bands[place];
    else field.value = position(bands[place]);
    field.title = state.facts.band_names?.[bands[place]] ?? "";
  });
  return stretch().catch(showError);
}

let remembered = Promise.resolve(); // one after another, so that the last choice is the one kept

function choose(chosen) {
  const body = { bands: chosen, clip: Number(byId("stretch").value) };
  remembered = remembered.then(() => post("composite", body)).catch(showError);
  show(chosen);
}

function nearest(typed) {
  const gaps = state.facts.positions.map((one) => Math.abs(one - typed));
  return gaps.indexOf(Math.min(...gaps));
}

function typedBand(field, now) {
  const { positions } = state.facts;
  const typed = field.valueAsNumber;
  const band = Number.isNaN(typed) ? now : nearest(typed);
  // The field's arrows move by one, which must lead to the next band however far that is.
  const step = Math.round(typed - positions[now]);
  return band === now && Math.abs(step) === 1 && now + step in positions ? band + step : band;
}

/** A list of the bands' names, or else a field for a wavelength or a band's number. */
function addField(color, place) {
  const { band_names: names, unit } = state.facts;
  const label = add(byId("bands"), "label", { textContent: color[0] });
  const listed = names && names.length <= MAX_LISTED;
  const field = listed ? add(label, "select") : add(label, "input", { type: "number", step: "any" });
  field.ariaLabel = color;
  for (const [band, name] of listed ? names.entries() : []) {
    add(field, "option", { textContent: `${name} (${unit ? `${position(band)} ${unit}` : `no. ${position(band)}`})` });
  }
  field.addEventListener("change", () => {
    byId("composite").value = OWN;
    choose(bands.with(place, listed ? field.selectedIndex : typedBand(field, bands[place])));
  });
  return field;
}

export function setUpComposite() {
  const { composites, unit, chosen_composite: chosen } = state.facts;
  const menu = byId("composite");
  for (const one of composites) {
    const lack = one.bands.length ? "" : ` (${unit ? "no such bands" : "needs wavelengths"})`;
    add(menu, "option", { value: one.name, textContent: one.name + lack, disabled: Boolean(lack) });
  }
  add(menu, "option", { textContent: OWN });
  fields = ["Red", "Green", "Blue"].map(addField);
  byId("band-note").textContent = unit ? `Wavelengths in ${unit}.` : "Numbers count from 0, as in --bands; QGIS's from 1.";
  menu.addEventListener("change", () => choose(composites[menu.selectedIndex]?.bands ?? bands));
  byId("stretch").addEventListener("change", () => choose(bands));
  onClick("stretch-view", () => stretch(visibleWindow()).catch(showError));
  if (!chosen) return show(composites[0].bands);
  menu.value = composites.find((one) => String(one.bands) === String(chosen.bands))?.name ?? OWN;
  byId("stretch").value = chosen.clip;
  return show(chosen.bands);
}
