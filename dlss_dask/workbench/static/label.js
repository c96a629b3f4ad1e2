// Starts the page.

import { setUpClasses } from "./classes.js";
import { enqueue } from "./commands.js";
import { setUpComposite } from "./composite.js";
import { setUpConvergence } from "./convergence.js";
import { byId, onClick } from "./dom.js";
import { setUpDrawing } from "./drawing.js";
import { setUpKeys } from "./keys.js";
import { setUpLayers } from "./layers.js";
import { setUpPointing } from "./pointing.js";
import { setUpQuestions } from "./questions.js";
import { get } from "./requests.js";
import { setUpReview } from "./review.js";
import { setUpSaving } from "./saving.js";
import { setUpSpectra } from "./spectra.js";
import { refresh, state } from "./state.js";
import { setUpTools } from "./tools.js";
import { setUpView } from "./view.js";

// Until the first summary comes, which takes a while on a large scene that has no overviews yet.
const NOTHING = { version: -1, answers: 0, classes: [], clusters: [], recent: [], agreement: null, novelty: {} };

enqueue(async () => {
  state.facts = await get("facts");
  state.summary = NOTHING;
  document.title = `${state.facts.name}: dlss-dask label`;
  setUpView();
  setUpTools();
  setUpLayers();
  setUpDrawing();
  setUpClasses();
  setUpQuestions();
  setUpPointing();
  setUpSpectra();
  setUpConvergence();
  setUpReview();
  setUpSaving();
  setUpKeys();
  onClick("open-help", () => byId("help-dialog").showModal());
  for (const button of document.querySelectorAll("[data-close]")) {
    button.addEventListener("click", () => button.closest("dialog").close());
  }
  await Promise.all([setUpComposite(), refresh()]);
});
