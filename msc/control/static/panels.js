// The calls, the mobiles and the BSSs.

import { button, byId, chip, element, request } from "./page.js";

const MAX_SHOWN = 100;
const drawn = new Map();

// Redraws only what has changed, so that a button stays put under the pointer and keeps its focus.
function show(id, items, draw, whenEmpty) {
  const parent = byId(id);
  const before = drawn.get(id) ?? new Map();
  const now = new Map(
    items.slice(0, MAX_SHOWN).map((item) => {
      const key = JSON.stringify(item);
      return [key, before.get(key) ?? draw(item)];
    }),
  );
  const nodes = [...now.values()];
  if (items.length > MAX_SHOWN) nodes.push(element("p", "empty", `and ${items.length - MAX_SHOWN} more`));
  if (!items.length && whenEmpty) nodes.push(element("p", "empty", whenEmpty));
  for (const child of [...parent.children]) if (!nodes.includes(child)) child.remove();
  nodes.forEach((node, at) => parent.children[at] === node || parent.insertBefore(node, parent.children[at] ?? null));
  drawn.set(id, now);
}

function talkerBanner({ talker, role }) {
  if (!talker) return element("div", "talker", element("b", "", "Uplink free"));
  const other = role === "relay" ? "Another area" : "The network";
  const where = [talker.bss, talker.cell].filter(Boolean).join(" · ");
  const name = talker.subscriber ?? (talker.bss ? "Awaiting confirmation" : other);
  return element("div", `talker ${talker.priority}`, element("b", "", name), chip(talker.priority), element("small", "", where));
}

function areaBox(area, talker) {
  const cells = Object.entries(area.cells).map(([cell, state]) => {
    const isHere = talker?.bss === area.name && talker.cell === cell;
    return Object.assign(chip(cell, isHere ? `here ${talker.priority}` : state), { title: state });
  });
  const kind = area.priority_aware ? "talker priority" : "no talker priority";
  const about = element("small", "", area.relay ? "relay MSC" : area.joined ? kind : "not in the call");
  return element("div", "area", element("div", "", element("b", "", area.name), " ", about), element("div", "row", cells));
}

function dispatcherRow({ name, joined, speaking, information }, reference) {
  const order = (verb) => () => request("POST", `dispatchers/${verb}`, { dispatcher: name, reference });
  return element(
    "div",
    "row dispatcher",
    element("small", "", "Dispatcher"),
    element("b", "", name),
    information && chip(information),
    button(joined ? "Leave" : "Join", order(joined ? "leave" : "join")),
    button("Speak", order(speaking ? "stop" : "speak"), { enabled: joined, tone: "normal", pressed: speaking }),
    button("Terminate by DTMF", order("dtmf"), { enabled: joined }),
  );
}

function callCard(call) {
  const { reference, talker } = call;
  const order = (verb) => () => request("POST", `calls/${reference}/${verb}`);
  const isAnchor = call.role === "anchor";
  const title = `${call.service === "vbs" ? "Broadcast" : "Group"} call ${reference}`;
  return element(
    "article",
    call.emergency_mode ? "call alarm" : "call",
    element(
      "div",
      "row",
      element("h3", "", title),
      call.originator && element("small", "", `from ${call.originator}`),
      call.call_priority && chip(`eMLPP ${call.call_priority}`),
      !isAnchor && chip("relayed"),
      call.state === "setup" && chip("setting up", "pending"),
      call.emergency_mode && chip("Emergency mode", "here emergency"),
    ),
    talkerBanner(call),
    element("div", "areas", call.areas.map((area) => areaBox(area, talker))),
    isAnchor && call.dispatchers.map((dispatcher) => dispatcherRow(dispatcher, reference)),
    isAnchor &&
      element(
        "div",
        "row",
        talker && !talker.bss ? button("Release", order("release")) : button("Seize", order("seize"), { enabled: !talker }),
        button("Remove talker", order("remove-talker"), { enabled: talker?.bss }),
        button("Get status", order("get-status"), { enabled: talker?.bss }),
        button("Reset emergency", order("reset-emergency"), { enabled: call.emergency_mode, tone: "emergency" }),
        button("End call", () => request("DELETE", `calls/${reference}`)),
      ),
  );
}

function mobileRow({ name, bss, cell, status, priority, groups, call }) {
  const order = (action, more) => () => request("POST", "mobiles", { mobile: name, action, ...more });
  const holds = ["talking", "requesting", "terminating"].includes(status);
  const rights = [...new Set(groups.flatMap((group) => group.rights))];
  const pushToTalk = Object.entries({ normal: "Talk", privileged: "Privileged", emergency: "Emergency" }).map(([level, label]) => {
    const pressed = holds && priority === level;
    const action = pressed ? order("release") : order("talk", { priority: level });
    return button(label, action, { enabled: pressed || status === "listening", tone: level, pressed });
  });
  const inCall = [
    ...pushToTalk,
    button("Reset", order("reset")),
    button("Terminate", order("terminate")),
    button("Lose radio", order("lose-radio"), { enabled: holds }),
  ];
  const idle = groups.map(({ id }) => button(`Call ${id}`, order("call", { group: id }), { enabled: status === "idle" }));
  return element(
    "div",
    "mobile",
    element("div", "", element("b", "", name), " ", element("small", "", [bss, cell, ...rights].join(" · "))),
    element("div", "", chip(call === null ? status : `${status} in ${call}`, status)),
    element("div", "row", call === null ? idle : inCall),
  );
}

function starter(groups) {
  const label = (group) => `${group.service === "vbs" ? "Broadcast" : "Group"} ${group.reference}`;
  const select = element("select", "", groups.map((group) => new Option(label(group), group.reference)));
  select.ariaLabel = "Group to call";
  const start = () => request("POST", "calls", { group: select.value });
  return element("div", "row", select, button("Start call", start, { enabled: groups.length }));
}

export const showCalls = (calls) => show("calls", calls, callCard, "No call is running. Start one above, or from a mobile.");
export const showGroups = (groups) => show("start", [groups.slice(0, 1000)], starter);

export const showBss = (list) =>
  show("bss", list.map(({ connections, ...bss }) => bss), (bss) =>
    Object.assign(chip(`${bss.name} ${bss.point_code}`, bss.up ? "up" : "down"), { title: bss.link ?? "no link" }),
  );

export const showMobiles = (mobiles) =>
  show(
    "mobiles",
    mobiles.map(({ frames_sent, frames_heard, ...mobile }) => mobile),
    mobileRow,
    "No stub answers. Give each a control address in its [bss.stub] to drive its mobiles from here.",
  );
