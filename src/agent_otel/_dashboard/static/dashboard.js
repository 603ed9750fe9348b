// Live refresh, keyboard shortcuts and the choice of theme. Every page works without this script.
"use strict";

const root = document.documentElement;
const one = (selector) => document.querySelector(selector);
const all = (selector) => [...document.querySelectorAll(selector)];
let timer;
let selections = 0;
let shownAddress = location.pathname + location.search;

root.classList.add("has-script");
try {
  if (localStorage.theme) root.dataset.theme = localStorage.theme;
} catch {
  // The browser allows no storage, so the system's theme applies.
}

/** Fetches a page and puts its content in place of this one's. Returns false if a later selection has overtaken it. */
async function load(address, isSameView) {
  if (!isSameView) selections += 1;
  const selection = selections;
  const response = await fetch(address);
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  if (isSameView && response.status >= 500) throw new Error(response.statusText);
  if (selection !== selections || (isSameView && (address !== location.href || isInUse()))) return false;
  const kept = isSameView ? ["#rows", "#selection"] : ["#rows"];
  const scrolled = kept.map((selector) => one(selector)?.scrollTop ?? 0);
  const opened = all("main details").map((details) => details.open);
  const focusAgain = rememberFocus();
  fresh.querySelector("[autofocus]")?.removeAttribute("autofocus");
  one("main").replaceWith(fresh.querySelector("main"));
  document.title = fresh.title;
  if (isSameView) {
    all("main details").forEach((details, place) => (details.open = opened[place] ?? false));
    focusAgain();
  }
  kept.forEach((selector, place) => one(selector)?.scrollTo(0, scrolled[place]));
  prepare();
  return true;
}

/** Returns a function that gives the focus to the same control in the new content. Several links can have one address. */
function rememberFocus() {
  const focused = document.activeElement;
  const alike = () => all("main a, main summary").filter((it) => it.getAttribute("href") === focused.getAttribute("href"));
  const place = alike().indexOf(focused);
  return () => alike()[place]?.focus({ preventScroll: true });
}

/** A refresh would take away a selection of text, an open menu, or the link that is being pressed. */
function isInUse() {
  return !getSelection().isCollapsed || one(".popover[open], main a:active") !== null;
}

async function refresh() {
  if (!document.hidden && !isInUse() && one("#pause").ariaPressed !== "true") {
    try {
      await load(location.href, true);
      one("#offline").hidden = true;
    } catch {
      one("#offline").hidden = false;
    }
  }
  schedule();
}

function schedule() {
  clearTimeout(timer);
  const seconds = one("main").dataset.refresh;
  one("#pause").disabled = !seconds;
  if (seconds) timer = setTimeout(refresh, seconds * 1000);
}

/** A chart or a waterfall becomes one stop for the Tab key, and the arrow keys move within it. */
function prepare() {
  for (const link of all(".chart a:not(:last-of-type), #rows:has(.is-selected) li:not(.is-selected) a")) link.tabIndex = -1;
  schedule();
}

/** Selects a row of the waterfall, and keeps the place in it. */
async function select(link) {
  clearTimeout(timer);
  try {
    if (!(await load(link.href, false))) return;
  } catch {
    location.assign(link.href);
    return;
  }
  history.pushState(null, "", link.href);
  shownAddress = location.pathname + location.search;
  one(".node[aria-current]")?.focus();
}

/** The focus moves at once and the selection follows, so that no key is lost while a row loads. */
function moveSelection(key) {
  const rows = all(".node");
  const selected = one(".node[aria-current]");
  const from = document.activeElement.closest(".node") ?? selected;
  let link = from && rows[rows.indexOf(from) + (key === "j" ? 1 : -1)];
  if (from === selected) link ??= one(`[data-key=${key}]`); // on another page of rows
  link?.focus();
  link?.click();
}

function step(links, from, by) {
  links[links.indexOf(from) + by]?.focus();
}

function onKey(event) {
  const target = event.target;
  if (event.key === "Escape") {
    const menu = one(".popover[open]");
    menu?.removeAttribute("open");
    menu?.querySelector("summary").focus();
    if (target.matches("[type=search]")) target.blur();
  }
  if (event.ctrlKey || event.metaKey || event.altKey || target.matches("input, select")) return;
  let key = event.key;
  if (target.closest("#rows, .rows")) key = { ArrowDown: "j", ArrowUp: "k" }[key] ?? key;
  if (key === "/") {
    one("[type=search]").select();
    one("[type=search]").focus();
  } else if ((key === "j" || key === "k") && one("#rows")) {
    moveSelection(key);
  } else if (key === "j" || key === "k") {
    step(all("a.subject"), target.closest("tr")?.querySelector("a.subject"), key === "j" ? 1 : -1);
  } else if ((key === "ArrowLeft" || key === "ArrowRight") && target.closest(".chart")) {
    step([...target.closest(".chart").querySelectorAll("a")], target, key === "ArrowRight" ? 1 : -1);
  } else {
    return;
  }
  event.preventDefault();
}

function onClick(event) {
  const target = event.target;
  for (const menu of all(".popover[open]")) menu.open = menu.contains(target);
  if (target.closest("#theme")) {
    const isDark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
    localStorage.theme = root.dataset.theme = isDark ? "light" : "dark";
  }
  if (target.closest("#pause")) one("#pause").ariaPressed = one("#pause").ariaPressed !== "true";
  const link = target.closest("main.full a[href]");
  const isPlain = !(event.ctrlKey || event.metaKey || event.shiftKey || event.altKey);
  if (link && isPlain && link.pathname === location.pathname && !link.closest(".pager")) {
    event.preventDefault();
    select(link);
  }
}

addEventListener("DOMContentLoaded", prepare);
addEventListener("keydown", onKey);
addEventListener("click", onClick);
addEventListener("popstate", () => {
  if (location.pathname + location.search !== shownAddress) location.reload();
});
