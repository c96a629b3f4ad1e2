// The result of a validation sample.

import { add, areaUnit, byId, countText } from "./dom.js";
import { get } from "./requests.js";

const share = (value) => `${(100 * value).toFixed(1)}%`;
const withInterval = (value, range, text) => (value === null ? "–" : text(value) + (range ? ` (${range.map(text).join(" to ")})` : ""));

const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** All the table's areas and their intervals are in one unit, which suits the largest. */
function area(one, all) {
  if (one.area_hectares === null) {
    return withInterval(one.area_pixels, one.area_pixels_interval, (pixels) => `${digits.format(pixels)} px`);
  }
  const [unit, size] = areaUnit(1e4 * Math.max(...all.map((other) => other.area_hectares)));
  return withInterval(one.area_hectares, one.area_hectares_interval, (hectares) => `${digits.format((1e4 * hectares) / size)} ${unit}`);
}

export async function showAccuracy() {
  const score = await get("accuracy");
  byId("accuracy").textContent = `Overall accuracy ${withInterval(score.oa, score.oa_interval, share)}`;
  byId("accuracy-rows").replaceChildren();
  for (const one of score.per_class) {
    const row = add(byId("accuracy-rows"), "tr");
    const users = withInterval(one.users_accuracy, one.users_accuracy_interval, share);
    const producers = withInterval(one.producers_accuracy, one.producers_accuracy_interval, share);
    for (const textContent of [one.name, users, producers, area(one, score.per_class)]) add(row, "td", { textContent });
  }
  const basis = `Of ${score.map}, from ${countText(score.sample.answered, "answer")}, with 95% intervals.`;
  byId("accuracy-notes").replaceChildren();
  for (const textContent of [basis, ...score.notes]) add(byId("accuracy-notes"), "p", { textContent });
  byId("accuracy-dialog").showModal();
}
