// The views of a run beside its map, and its check.

import { get, post, runPath } from "./api.js";
import { showProgress, showTrajectories } from "./charts.js";
import { $, coalesced, html } from "./dom.js";
import { isUnfinished } from "./runs.js";
import { TABS, saveView, shown, view } from "./state.js";
import { number } from "./words.js";

const POLL_MILLISECONDS = 500;
let drawn = null;

const pause = () => new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));

/** The run's answer at a path, or null if another run was opened meanwhile. */
async function asked(rest) {
  const { run } = view;
  const found = await get(runPath(run, rest));
  return view.run === run && shown.record ? found : null;
}

const fill = coalesced(async () => {
  const { tab, run } = view;
  if (tab === "progress" && shown.record) {
    const history = await asked("/history");
    if (history) showProgress(history);
    await pause();
  } else if (tab === "trajectories" && shown.record?.result && drawn !== run) {
    $("trajectories-note").textContent = "Simulating\u2026";
    $("trajectories-charts").replaceChildren();
    drawn = null;
    const found = await asked("/view/trajectories");
    if (found) showTrajectories(found);
    drawn = found && run;
  }
});

export function showTab() {
  const { record, problem } = shown;
  const open = { map: record.result || isUnfinished(record), trajectories: record.result, progress: true, assumptions: true };
  const current = open[view.tab ?? "map"] ? (view.tab ?? "map") : "progress";
  view.tab = current === "map" ? null : current;
  for (const tab of TABS) {
    Object.assign($(`tab-${tab}`), { disabled: !open[tab], ariaPressed: tab === current });
    $(tab === "map" ? "figure" : tab).hidden = tab !== current;
  }
  $("side").hidden = !open.map;
  for (const part of document.querySelectorAll(".of-map")) part.classList.toggle("away", current !== "map");
  if ($("assumed").dataset.run !== view.run) {
    $("assumed").replaceChildren(...problem.assumptions.map((sentence) => html("li", {}, sentence)));
    $("progress-charts").replaceChildren();
  }
  $("assumed").dataset.run = view.run;
  saveView();
  fill();
}

function finding({ status, result, error }) {
  if (status === "failed") return ["", `The check could not finish. ${error}`];
  if (status !== "done") return ["", { unchecked: "Not checked yet.", queued: "The check waits for a worker.", running: "Checking\u2026" }[status]];
  if (result.valid) return ["valid", `Confirmed by the independent checker in ${number(result.seconds, 2)} s. ${result.reason}`];
  return result.has_verdict ? ["invalid", `Rejected by the independent checker. ${result.reason}`] : ["", result.reason];
}

/** Shows where the run's check stands, until it is over. */
export const followCheck = coalesced(async () => {
  while (shown.record?.result) {
    const found = await asked("/check");
    if (!found) return;
    const [className, textContent] = finding(found);
    Object.assign($("finding"), { className, textContent });
    $("check").hidden = !["unchecked", "failed"].includes(found.status);
    $("checking").hidden = false;
    if (!["queued", "running"].includes(found.status)) return;
    await pause();
  }
});

export async function startCheck() {
  await post(runPath(view.run, "/check"));
  followCheck();
}
