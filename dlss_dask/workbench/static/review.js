// Past answers, with those that the others contradict first.

import { act, showError } from "./commands.js";
import { add, addSwatch, byId, countText, onClick, percent } from "./dom.js";
import { pin } from "./pointing.js";
import { get } from "./requests.js";
import { asking, isValidating, classOf, on, state } from "./state.js";
import { flyTo, mark } from "./view.js";

let asked = 0;
let warningHidden = false;

function addLine(line) {
  const [own, likelier] = [classOf(line.value), classOf(line.likelier)];
  if (!own) return;
  const { id, row, col } = line;
  const item = add(byId("review"), "li", { className: likelier ? "suspect" : "" });
  addSwatch(item, own.color);
  const textContent = `${own.name}: ${line.what}`;
  const verdict = line.chance === null ? "" : `. The other answers give that class ${percent(line.chance)}.`;
  add(item, "button", { className: "what", textContent, title: textContent + verdict }).addEventListener("click", () => {
    flyTo(line.box);
    pin([row, col]);
    if (!asking()) mark(line.box);
  });
  if (likelier) {
    const ariaLabel = `Change to ${likelier.name}`;
    const button = add(item, "button", { className: "change", textContent: `→ ${likelier.name}`, ariaLabel, title: ariaLabel });
    button.addEventListener("click", () => act({ action: "correct", id, row, col, label: likelier.name }));
  }
  const remove = add(item, "button", { textContent: "×", ariaLabel: "Remove", title: "Remove this answer" });
  remove.addEventListener("click", () => act({ action: "remove", id, row, col }));
}

async function show() {
  if (byId("review-panel").hidden) return;
  const menu = byId("review-class");
  const [turn, value] = [(asked += 1), classOf(Number(menu.value))?.value ?? ""];
  menu.replaceChildren(new Option("All classes", ""), ...state.summary.classes.map((one) => new Option(one.name, one.value)));
  menu.value = value;
  const { answers, total } = await get("review", value ? { value } : {});
  if (turn !== asked) return;
  const suspect = answers.filter((line) => line.likelier).length;
  const shown = answers.length < total ? `${answers.length} of ` : "";
  byId("review-count").textContent = `${shown}${countText(total, "answer")}, ${suspect} doubtful`;
  byId("review").replaceChildren();
  answers.forEach(addLine);
}

const update = () => show().catch(showError);

function warnOfOtherInput() {
  const count = state.summary.for_other_input;
  byId("other-input").hidden = !count || warningHidden;
  byId("other-input").firstChild.textContent =
    `${countText(count, "answer")} ${count === 1 ? "was" : "were"} given for another input, which --overwrite replaced. Unless this one ` +
    'shows the same ground, the taught map is wrong. Run "dlss-dask info" on the store to see what to withdraw.';
}

function openTab(chosen) {
  for (const name of ["layers", "review"]) {
    byId(`${name}-tab`).ariaSelected = String(name === chosen);
    byId(`${name}-panel`).hidden = name !== chosen;
  }
  update();
}

export function setUpReview() {
  for (const name of ["layers", "review"]) byId(`${name}-tab`).addEventListener("click", () => openTab(name));
  byId("review-class").addEventListener("change", update);
  on("summary", update);
  on("summary", warnOfOtherInput);
  onClick("hide-other-input", () => (warningHidden = byId("other-input").hidden = true));
  on("tool", () => {
    byId("review-tab").disabled = isValidating();
    if (isValidating()) openTab("layers");
  });
}
