// Which three bands the image shows, and how they are stretched.

import { showError } from "./commands.js";
import { add, byId, onClick } from "./dom.js";
import { get } from "./requests.js";
import { state } from "./state.js";
import { redraw } from "./tiles.js";
import { visibleWindow } from "./view.js";

const OWN = "Your three";
const fields = [...byId("bands").querySelectorAll("input")];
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

function show(chosen) {
  bands = chosen;
  fields.forEach((field, place) => (field.value = Number(state.facts.positions[bands[place]].toFixed(1))));
  return stretch().catch(showError);
}

function nearest(position) {
  const gaps = state.facts.positions.map((one) => Math.abs(one - position));
  return gaps.indexOf(Math.min(...gaps));
}

export function setUpComposite() {
  const { composites, unit } = state.facts;
  const menu = byId("composite");
  for (const one of composites) {
    const lack = one.bands.length ? "" : ` (${unit ? "no such bands" : "needs wavelengths"})`;
    add(menu, "option", { value: one.name, textContent: one.name + lack, disabled: Boolean(lack) });
  }
  add(menu, "option", { textContent: OWN });
  byId("band-unit").textContent = unit ?? "band";
  menu.addEventListener("change", () => show(composites[menu.selectedIndex]?.bands ?? bands));
  fields.forEach((field, place) =>
    field.addEventListener("change", () => {
      const { positions } = state.facts;
      const [typed, now] = [field.valueAsNumber, bands[place]];
      let band = Number.isNaN(typed) ? now : nearest(typed);
      // The field's arrows move by one, which must lead to the next band however far that is.
      const step = Math.round(typed - positions[now]);
      if (band === now && Math.abs(step) === 1 && now + step in positions) band += step;
      menu.value = OWN;
      show(bands.with(place, band));
    }),
  );
  byId("stretch").addEventListener("change", () => stretch().catch(showError));
  onClick("stretch-view", () => stretch(visibleWindow()).catch(showError));
  return show(composites[0].bands);
}
