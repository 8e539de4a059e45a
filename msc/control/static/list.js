// Draws lists, and gives them a search box and pages.

import { byId, element } from "./page.js";

const drawn = new Map();

// Redraws only what has changed, so that a button stays put under the pointer and keeps its focus.
export function show(id, items, draw, whenEmpty) {
  const parent = byId(id);
  const before = drawn.get(id) ?? new Map();
  const now = new Map(
    items.map((item) => {
      const key = JSON.stringify(item);
      return [key, before.get(key) ?? draw(item)];
    }),
  );
  const nodes = new Set(now.values());
  if (!items.length && whenEmpty) nodes.add(element("p", "empty", whenEmpty));
  for (const child of [...parent.children]) if (!nodes.has(child)) child.remove();
  [...nodes].forEach((node, at) => parent.children[at] === node || parent.insertBefore(node, parent.children[at] ?? null));
  drawn.set(id, now);
}

// The search box and the page buttons of one section. `wordsOf` returns the words that a search matches an item by.
export class Pager {
  #first = 0;

  constructor(what, size, wordsOf) {
    const changed = (first) => () => {
      this.#first = first();
      dispatchEvent(new Event("searched"));
    };
    const turn = (label, ariaLabel, by) => Object.assign(element("button", "", label), { ariaLabel, onclick: changed(() => this.#first + by) });
    Object.assign(this, { size, wordsOf, count: element("small", "") });
    this.box = Object.assign(element("input", ""), { type: "search", placeholder: "Search", ariaLabel: `Search ${what}`, oninput: changed(() => 0) });
    this.back = turn("‹", `Previous ${what}`, -size);
    this.next = turn("›", `Next ${what}`, size);
    byId(`find-${what}`).append(wordsOf ? this.box : "", this.count, this.back, this.next);
  }

  get query() {
    return this.box.value.trim().toLowerCase();
  }

  search(text) {
    this.box.value = text;
    this.box.oninput();
  }

  // Returns the items in which every word of the query occurs.
  matches(items) {
    if (!this.query) return items;
    const wanted = this.query.split(/\s+/);
    return items.filter((item) => {
      const text = this.wordsOf(item).flat().join(" ").toLowerCase();
      return wanted.every((word) => text.includes(word));
    });
  }

  page(items) {
    const found = this.matches(items);
    this.#first = Math.max(0, Math.min(this.#first, (Math.ceil(found.length / this.size) - 1) * this.size));
    const end = Math.min(found.length, this.#first + this.size);
    this.count.textContent = `${this.#first + 1}–${end} of ${found.length}`;
    this.back.disabled = !this.#first;
    this.next.disabled = end === found.length;
    this.count.hidden = this.back.hidden = this.next.hidden = found.length <= this.size;
    return found.slice(this.#first, end);
  }
}
