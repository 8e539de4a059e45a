// The picture of the line: its cells from left to right, the mobiles on it, and each call's area below.

import { Pager, show } from "./list.js";
import { byId, element } from "./page.js";

const MAX_DOTS = 5;
const SITE_WIDTH = 90;
const ORDER = ["talking", "requesting", "calling", "terminating", "listening", "idle"];
const pager = new Pager("line", 200);

function placed(node, at, span = 1, title = "") {
  node.style.gridColumn = `${at + 1} / span ${span}`;
  return Object.assign(node, { title });
}

// Groups equal neighbours, and returns [value, first index, count] for each group.
function runs(values) {
  const found = [];
  values.forEach((value, at) => (at && value === values[at - 1] ? found.at(-1)[2]++ : found.push([value, at, 1])));
  return found;
}

function cellMarker({ at, cell, site, mobiles, statuses }) {
  const node = element("button", "post", statuses.map((status) => element("i", status)));
  node.onclick = () => dispatchEvent(new CustomEvent("picked", { detail: cell }));
  Object.assign(node, { ariaLabel: `Cell ${cell}`, tabIndex: -1 });
  return placed(node, at, 1, [[cell, site].filter(Boolean).join(" "), ...mobiles].join("\n"));
}

// Draws a name beside cell `at`, up to `room` cells wide. Near the right edge it extends to the left.
function nameLabel(text, tone, at, count, room = 1) {
  const isNearEnd = at >= count * 0.75;
  const span = Math.min(room, isNearEnd ? at + 1 : count - at);
  const node = element("span", `flag ${tone} ${isNearEnd ? "late" : ""}`, element("b", "", text));
  node.style.setProperty("--span", span);
  return placed(node, isNearEnd ? at + 1 - span : at, span, text);
}

function areaBar({ reference, tone, first, parts, talker }) {
  const span = parts.at(-1)[1] + parts.at(-1)[2];
  const node = element(
    "div",
    `band ${tone}`,
    parts.map(([state, at, length]) => state && placed(element("i", state === "up" ? "" : state), at, length, `call ${reference}: ${state}`)),
    placed(element("small", talker && talker.at - first < span * 0.35 ? "late" : "", reference), 0, span),
    talker && nameLabel(talker.name, `speaker ${talker.priority}`, talker.at - first, span),
  );
  return placed(node, first, span);
}

function areaOf(call, cells) {
  const states = cells.map(({ cell }) => call.cells[cell]);
  const first = states.findIndex(Boolean);
  const at = cells.findIndex(({ cell }) => cell === call.talker?.cell);
  return {
    reference: call.reference,
    tone: call.emergency_mode || ["0", "A", "B"].includes(call.call_priority) ? "emergency" : "listening",
    first,
    parts: runs(states.slice(first, states.findLastIndex(Boolean) + 1)),
    talker: at >= 0 && { at, name: call.talker.subscriber ?? "?", priority: call.talker.priority },
  };
}

// Each cell comes with its mobiles, and each call with its cells. The mobiles in `labelled` show their names.
export function showLine(allCells, calls, labelled) {
  const cells = pager.page(allCells);
  const count = cells.length;
  byId("line").style.setProperty("--cells", count);

  const bsss = runs(cells.map(({ bss }) => bss));
  show("line-bss", bsss, ([name, at, span]) => placed(element("b", "", name), at, span, name));

  const cellsIn = (pixels) => Math.ceil((pixels * count) / Math.max(byId("line").clientWidth, pixels));
  const step = cellsIn(SITE_WIDTH);
  const labels = cells.map(({ cell, site }, at) => [site ?? cell, at, Math.min(step, count - at)]);
  const fitting = labels.filter(([, at, span]) => at % step === 0 && span === step);
  show("line-sites", fitting, ([name, at, span]) => placed(element("small", "", name), at, span, name));

  const markers = cells.map(({ cell, site, mobiles }, at) => {
    const statuses = mobiles.map(({ status }) => status).sort((a, b) => ORDER.indexOf(a) - ORDER.indexOf(b));
    return { at, cell, site, mobiles: mobiles.slice(0, 20).map(({ name }) => name), statuses: statuses.slice(0, MAX_DOTS) };
  });
  show("line-posts", markers, cellMarker);

  const names = cells.flatMap(({ mobiles }, at) => {
    const text = labelled.filter((mobile) => mobiles.includes(mobile)).map(({ name }) => name).join(", ");
    return text ? [[text, "", at, count, cellsIn(Math.min(170, 18 + 6 * text.length))]] : [];
  });
  show("line-names", names, (parts) => nameLabel(...parts));

  show("line-calls", calls.slice(0, 200).map((call) => areaOf(call, cells)).filter(({ first }) => first >= 0), areaBar);
}
