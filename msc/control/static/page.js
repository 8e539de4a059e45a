// Builds elements and sends requests to the MSC. Text from the lab becomes text nodes, and never HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

export const chip = (text, tone = "") => element("span", `chip ${tone}`, text);

export function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given) {
    sessionStorage.token = given;
    history.replaceState(null, "", location.pathname);
  }
}

export async function request(method, path, body, signal) {
  const headers = sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {};
  const response = await fetch(path, { method, headers, signal, body: body && JSON.stringify(body) });
  byId("login").hidden = response.status !== 401;
  if (!response.ok) throw new Error((await response.json()).detail);
  return response;
}

let errorTimer;

// Runs a user's action, and shows the reason if the MSC refuses it.
export async function attempt(action) {
  try {
    await action();
  } catch (error) {
    Object.assign(byId("error"), { textContent: error.message, hidden: false });
    clearTimeout(errorTimer);
    errorTimer = setTimeout(() => (byId("error").hidden = true), 5000);
  }
  dispatchEvent(new Event("acted"));
}

export function button(label, action, { enabled = true, tone = "", pressed } = {}) {
  const node = Object.assign(element("button", tone, label), { disabled: !enabled });
  if (pressed !== undefined) node.setAttribute("aria-pressed", pressed);
  node.onclick = () => attempt(action);
  return node;
}
