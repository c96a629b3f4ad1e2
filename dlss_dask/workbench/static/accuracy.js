// The result of a validation sample.

import { add, areaText, byId, countText } from "./dom.js";
import { get } from "./requests.js";

const share = (value) => `${(100 * value).toFixed(1)}%`;
const withInterval = (value, range, text) => (value === null ? "–" : text(value) + (range ? ` (${range.map(text).join(" to ")})` : ""));

function area(one) {
  if (one.area_hectares === null) {
    return withInterval(one.area_pixels, one.area_pixels_interval, (pixels) => areaText({ pixels, m2: null }));
  }
  return withInterval(one.area_hectares, one.area_hectares_interval, (hectares) => areaText({ m2: 1e4 * hectares }));
}

export async function showAccuracy() {
  const score = await get("accuracy");
  byId("accuracy").textContent = `Overall accuracy ${withInterval(score.oa, score.oa_interval, share)}`;
  byId("accuracy-rows").replaceChildren();
  for (const one of score.per_class) {
    const row = add(byId("accuracy-rows"), "tr");
    const users = withInterval(one.users_accuracy, one.users_accuracy_interval, share);
    const producers = withInterval(one.producers_accuracy, one.producers_accuracy_interval, share);
    for (const textContent of [one.name, users, producers, area(one)]) add(row, "td", { textContent });
  }
  const basis = `Of ${score.map}, from ${countText(score.sample.answered, "answer")}, with 95% intervals.`;
  byId("accuracy-notes").replaceChildren();
  for (const textContent of [basis, ...score.notes]) add(byId("accuracy-notes"), "p", { textContent });
  byId("accuracy-dialog").showModal();
}
