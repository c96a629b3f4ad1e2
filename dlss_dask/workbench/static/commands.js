// Keys and strokes wait here and run in order, so that none is lost while the server thinks.

import { byId } from "./dom.js";
import { post } from "./requests.js";
import { classOf, emit, refresh, state } from "./state.js";

let last = Promise.resolve();

export const say = (text) => (byId("said").textContent = text);

export const showError = (error) => (byId("problem").textContent = error.message);

function count(change) {
  state.waiting += change;
  const { waiting } = state;
  byId("busy").textContent = waiting ? `Working…${waiting > 1 ? ` ${waiting - 1} queued` : ""}` : "";
  document.body.ariaBusy = String(waiting > 0);
  emit("waiting");
}

export function enqueue(command) {
  if (!state.waiting) byId("problem").textContent = "";
  count(1);
  last = last.then(command).catch(showError).finally(() => count(-1));
  return last;
}

/** Store something, say so as soon as it is on disk, and then show what follows from it. */
export async function store(body, route = "act") {
  try {
    say(await post(route, body));
  } catch (error) {
    say("Not stored.");
    await refresh().catch(() => {}); // the first error says more
    throw error;
  }
  await refresh();
}

export const act = (body) => enqueue(() => store(body));

export function chosenName() {
  const chosen = classOf(state.chosen);
  if (!chosen) throw new Error("Nothing was stored: there is no class yet. Press n and name one.");
  return chosen.name;
}

addEventListener("beforeunload", (event) => {
  if (state.waiting > 1) event.preventDefault();
});
