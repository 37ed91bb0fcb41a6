"use strict";

const filter = document.getElementById("filter");
const pulse = document.getElementById("pulse");
const pause = document.getElementById("pause");
// What the reader has opened or closed, by id. Everything else is as the server drew it.
const chosen = new Map();
let paused = false;
let reachable = true;
let pressing = false;

function showState() {
  pulse.textContent = paused ? "Paused" : reachable ? "Live" : "No answer, showing the last report";
  pulse.className = paused ? "paused" : reachable ? "" : "lost";
  pause.textContent = paused ? "Resume" : "Pause";
}

function applyFilter() {
  const wanted = filter.value.trim().toLowerCase();
  const matches = (element) => element.textContent.toLowerCase().includes(wanted);
  for (const owner of document.querySelectorAll(".owner")) {
    owner.hidden = !matches(owner);
    const rows = [...owner.querySelectorAll("tbody tr")];
    const isAboutRows = rows.some(matches);
    for (const row of rows) row.hidden = isAboutRows && !matches(row);
  }
}

function show(page) {
  const scrolled = [...document.querySelectorAll(".members, .graph")].map((box) => [
    box.id, box.scrollLeft, box.scrollTop,
  ]);
  const focused = document.activeElement.closest("details")?.id;
  for (const details of page.querySelectorAll("details")) {
    details.open = chosen.get(details.id) ?? details.open;
  }
  document.title = page.title;
  document.querySelector("main").replaceWith(page.querySelector("main"));
  applyFilter();
  for (const [id, left, top] of scrolled) document.getElementById(id)?.scrollTo(left, top);
  if (focused) document.getElementById(focused)?.firstElementChild.focus({ preventScroll: true });
}

// Replacing the report would drop a selection, or the click that is under way.
const isInUse = () => paused || pressing || !getSelection().isCollapsed;

async function refresh() {
  if (!document.hidden && !isInUse()) {
    try {
      const response = await fetch(location.href, {
        headers: { Accept: "text/html" },
        signal: AbortSignal.timeout(5000),
      });
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      // Another server may have the port by now.
      reachable = page.querySelector("main > .summary") !== null;
      if (reachable && !isInUse()) show(page);
    } catch {
      reachable = false;
    }
    showState();
  }
  setTimeout(refresh, 1500);
}

document.addEventListener("click", ({ target }) => {
  const toggled = target.closest("summary")?.parentElement;
  if (toggled) chosen.set(toggled.id, !toggled.open);
  const link = target.closest("a[href^='#']");
  const linked = link && document.getElementById(link.getAttribute("href").slice(1));
  if (linked) chosen.set(linked.id, (linked.open = true));
});
document.addEventListener("pointerdown", ({ button }) => (pressing = button === 0));
for (const end of ["pointerup", "pointercancel"]) {
  document.addEventListener(end, () => (pressing = false));
}
filter.addEventListener("input", applyFilter);
pause.addEventListener("click", () => {
  paused = !paused;
  showState();
});
setTimeout(refresh, 1500);
